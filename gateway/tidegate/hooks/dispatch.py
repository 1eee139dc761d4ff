"""Calls hooks, so that no plugin's fault or delay goes further than its settings allow."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from inspect import isawaitable
from time import monotonic, perf_counter
from typing import Final, TypeVar

from tidegate.batch import Batch, Outcome
from tidegate.hooks.checkpoint import checkpoint
from tidegate.hooks.faults import SLOW_SECONDS, name_as_slow, pass_on_cancellation, report
from tidegate.hooks.observers import Observer
from tidegate.hooks.plugin import Hook, Plugin
from tidegate.hooks.sources import CORE
from tidegate.logs import Throttle
from tidegate.reasons import Reason, Reject
from tidegate.stats import Series, Stats

log = logging.getLogger(__name__)
_encoding_log = Throttle()

T = TypeVar("T")

_POLL_SECONDS: Final = 0.01


class Unwritable(Exception):
    """A hook left a value that the batch's format cannot hold."""


class Dispatcher:
    """The call lists, built once for each set of plugins."""

    def __init__(self, stats: Stats) -> None:
        self._skipped = stats.counter(Series.PLUGIN_SKIPPED)
        # Also those of plugins that are out of use, until `finish` has seen to them.
        self._observer_of: dict[Hook, Observer] = {}
        # The batches that wait for an async policy. They go on with the list that they began with.
        self._suspended: set[Batch] = set()
        self.use([])

    def use(self, plugins: Sequence[Plugin]) -> None:
        core = [plugin for name in CORE for plugin in plugins if plugin.name == name]
        others = [plugin for plugin in plugins if plugin.name not in CORE]
        self.policies = ranked(others, "before_ingest")
        # Whether any policy is not one of ours, and so may count on having a task to itself.
        self.has_foreign_policy = not all(p.source and p.source.bundled for p, _ in self.policies)
        self.suppliers = ranked(others, "resolve_entitlements")
        self.charges = [hook.call for _, hook in ranked(core, "before_ingest")]
        self._settlers = ranked(core, "after_ingest")
        self._observers = [
            self._observer_of.setdefault(hook, Observer(plugin, hook, self._skipped))
            for plugin, hook in ranked(others, "after_ingest")
        ]

    async def apply_policies(self, batch: Batch) -> None:
        """Runs every before_ingest but the quota's, and seals the batch. Raises `Reject`."""
        for plugin, hook in self.policies:
            if plugin.selective and not plugin.applies_to(batch._key):
                continue
            subject = _guarded(batch, batch._copy) if plugin.shadow else batch
            undo = _guarded(batch, partial(checkpoint, batch)) if plugin.fail_open else None
            subject._plugin = plugin.name
            started = perf_counter()
            try:
                result = hook.call(subject)
                if (spent := perf_counter() - started) > SLOW_SECONDS:
                    name_as_slow(plugin, hook, spent)
                if result is not None or subject._opened:
                    if isawaitable(result):
                        result = await self._wait(batch, result, plugin.timeout)
                    _check_result(result)
                    _check_edits(plugin, batch, subject)
                    spent = perf_counter() - started
            except BaseException as error:
                hook.calls += 1
                hook.seconds += perf_counter() - started
                _on_error(plugin, hook, batch, error)
                if undo is not None:
                    undo()
            else:
                hook.calls += 1
                hook.seconds += spent
        if batch._document is not None:
            _guarded(batch, batch._seal)
        batch._sealed = True

    def settle(self, batch: Batch, outcome: Outcome) -> None:
        """Runs the core after_ingest hooks now, and the others once the reply has gone."""
        for plugin, hook in self._settlers:
            try:
                hook.call(batch, outcome)
            except Exception as error:
                report(plugin, hook, batch, error)
        if self._observers:
            # Replies go out on the loop's next turn, so these wait for the one after.
            soon = asyncio.get_running_loop().call_soon
            soon(soon, self._observe, batch, outcome)

    async def idle(self) -> None:
        """Returns once no after_ingest call is unfinished."""
        await _observers_notified()
        while tasks := [task for observer in self._observers for task in observer.backlog]:
            await asyncio.wait(tasks)

    async def finish(self, plugin: Plugin, seconds: float) -> None:
        """Gives the calls under way in a plugin this long, and cancels its after_ingest work."""
        await _observers_notified()
        observers = [self._observer_of.pop(h) for h in plugin.hooks if h in self._observer_of]
        begun, deadline = self._suspended.copy(), monotonic() + seconds
        while monotonic() < deadline:
            if begun.isdisjoint(self._suspended) and not any(o.backlog for o in observers):
                break
            await asyncio.sleep(_POLL_SECONDS)
        for observer in observers:
            observer.close()

    async def _wait(self, batch: Batch, work: Awaitable[object], seconds: float) -> object:
        self._suspended.add(batch)
        try:
            async with asyncio.timeout(seconds):
                return await work
        finally:
            self._suspended.discard(batch)

    def _observe(self, batch: Batch, outcome: Outcome) -> None:
        for observer in self._observers:
            observer.notify(batch, outcome)


async def _observers_notified() -> None:
    await asyncio.sleep(0)
    await asyncio.sleep(0)


def ranked(plugins: Sequence[Plugin], name: str) -> list[tuple[Plugin, Hook]]:
    pairs = [(plugin, hook) for plugin in plugins for hook in plugin.implements(name)]
    return sorted(pairs, key=lambda pair: pair[1].rank)


def _check_result(result: object) -> None:
    if isinstance(result, Reject):
        raise TypeError("it returned a Reject, which must be raised")


def _check_edits(plugin: Plugin, batch: Batch, subject: Batch) -> None:
    """Writes a hook's edits back while it is still known whose they are."""
    if not subject._opened:
        return
    if plugin.checked:
        try:
            subject._encode()
        except Exception as error:
            _blame_sender(subject, error)
            raise Unwritable(f"its edits cannot be written back: {error}") from None
        subject._stale = False
    subject._opened = False
    if plugin.shadow:
        for reason, events in subject._drops.items():
            batch._shadow(reason, events)
        if not subject._drops and subject._body is not subject._received:
            batch._shadow(f"policy.{plugin.name}.edited", subject.event_count)


def _blame_sender(batch: Batch, error: Exception) -> None:
    """Raises `Reject` if the body as it came has a record that cannot be read."""
    if isinstance(error, Reject):
        document = batch._codec.decode(batch._received)
        for record in document.records:
            _ = record.message, record.attributes, record.resource, record.scope
        document.encode(document.records)


def _on_error(plugin: Plugin, hook: Hook, batch: Batch, error: BaseException) -> None:
    """Returns only if the batch is to go on as though the plugin had not run."""
    pass_on_cancellation(error)
    # A task group wraps what its tasks raise.
    while isinstance(error, BaseExceptionGroup):
        error = (error.subgroup(Reject) or error).exceptions[0]
    # A subclass that skips `Reject.__init__` has no refusal to give.
    if isinstance(error, Reject) and hasattr(error, "retry_after"):
        if not plugin.shadow:
            raise error
        batch._shadow(error.code, batch.event_count)
        return
    report(plugin, hook, batch, error)
    if not (plugin.shadow or plugin.fail_open):
        raise Reason.PLUGIN_FAILED.reject(f"The gateway's {plugin.name} policy failed. Try again.")


def _guarded(batch: Batch, step: Callable[[], T]) -> T:
    try:
        return step()
    except Exception as error:
        _blame_sender(batch, error)
        if _encoding_log.allows():
            log.error("A plugin's edits to %r cannot be written back: %r", batch, error)
        raise Reason.PLUGIN_FAILED.reject("A policy's edits to the batch are invalid.") from error
