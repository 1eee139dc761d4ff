"""A worker's pipeline, plugins and quotas, with no socket, database or disk."""

import asyncio
import time
import weakref
from collections import Counter
from collections.abc import Coroutine, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Final, Self, TypeVar, cast

from multidict import CIMultiDict, CIMultiDictProxy

from tidegate.batch import Batch, Outcome
from tidegate.entitlements import quotas
from tidegate.entitlements.book import Book
from tidegate.entitlements.capabilities import BUILT_IN
from tidegate.entitlements.rates import Buckets
from tidegate.hooks import sources
from tidegate.hooks.discovery import in_order
from tidegate.hooks.dispatch import Dispatcher
from tidegate.hooks.gateway import Services
from tidegate.hooks.loader import PluginError, Section, assemble, load
from tidegate.hooks.plugin import Plugin
from tidegate.hooks.registry import run_lifecycle
from tidegate.hooks.sources import CORE, FileSource
from tidegate.ingest.admission import Admission
from tidegate.ingest.intake import Intake
from tidegate.ingest.pipeline import Pipeline
from tidegate.ingest.routes import Route, Routes
from tidegate.ingest.upstream.base import Shipment, Upstream
from tidegate.protocols.codec import Codec, Reply
from tidegate.protocols.endpoints import split
from tidegate.protocols.record import Record
from tidegate.settings.load import suggest
from tidegate.settings.schema import Ingest, Quotas
from tidegate.sidecar.tenants import Tenants
from tidegate.stats import Stats
from tidegate.testing.samples import Sample
from tidegate_storage.rows import AuditEvent, Changes, Entitlement, KeyState, UsageEntry

T = TypeVar("T")

_BACKLOG_SECONDS: Final = 5.0


@dataclass(frozen=True)
class Result:
    """What became of one batch."""

    outcome: Outcome
    # What the backend got, decompressed and as records; None and nothing if it got no request.
    body: bytes | None
    records: Sequence[Record]
    # Whether the backend got anything but the bytes that were sent.
    changed: bool
    retry_after: int | None
    # The plugins' own meters, and their audit records as (action, details).
    meters: Mapping[str, int]
    audit: Sequence[tuple[str, Mapping[str, object]]]
    # Each hook call that failed, with its file and line.
    errors: Sequence[str]
    # Spent in before_ingest hooks, with decoding records and writing edits back.
    seconds: float
    _batch: Batch = field(repr=False)


class Sandbox:
    """A plugin is a path, the name of an installed one, or a module or object with hooks.

    `settings` is the `[plugins]` table: each plugin's own table, by its name.
    """

    def __init__(
        self, *plugins: object, settings: Mapping[str, Mapping[str, Any]] | None = None
    ) -> None:
        stats, self._book = Stats(), Book()
        admission = Admission(self._book, Quotas(), lambda: None, stats)
        # With no database to lease from, this one worker spends each quota's whole remainder.
        admission.set_database_up(False)
        self._ends, self._tenants = _Ends(), Tenants(self._book)
        self._services = Services(self._tenants, admission, self._ends, Buckets(lambda: None))
        self._settings = settings or {}
        self._errors: list[str] = []
        self._plugins = in_order(map(self._load, (*plugins, "quota")))
        names = [plugin.name for plugin in self._plugins if plugin.name not in CORE]
        for name in self._settings.keys() - names:
            raise PluginError(f"settings: there is no plugin {name}; {suggest(name, names)}")
        self._plugins = [plugin for plugin in self._plugins if plugin.options.enabled]
        self._hooks = _Timed(stats)
        self._hooks.use(self._plugins)
        routes, intake = cast("Routes", self._ends), Intake(Ingest(), stats, aside=False)
        self._pipeline = Pipeline(self._hooks, routes, self._services, intake, stats)
        self._started: list[Plugin] = []
        self._turn = asyncio.Lock()
        self._runner: asyncio.Runner | None = None

    def set_quota(
        self, name: str, limit: int, *, used: int = 0, organization_id: str = "acme"
    ) -> None:
        """Caps an organization. Batches that are accepted add to `used`."""
        if name not in quotas.QUOTAS:
            raise ValueError(f"there is no quota {name}; {suggest(name, quotas.QUOTAS)}")
        now, new = time.time(), Entitlement(organization_id, "", name, limit)
        self._entitle(new, now)
        self._book.seal(now)
        self._book.confirm_flush()
        self._book.allowances(organization_id, now)
        self._book.learn({quotas.measure(new, now).account: used})

    def set_entitlement(
        self, name: str, value: bool | int | None, *, organization_id: str = "acme"
    ) -> None:
        """Switches a gate, or sets a static limit."""
        known = [c.name for c in BUILT_IN.values() if c.kind != "quota"]
        if name not in known:
            raise ValueError(f"there is no gate or static limit {name}; {suggest(name, known)}")
        if (is_gate := BUILT_IN[name].kind == "boolean") != isinstance(value, bool):
            raise ValueError(f"{name} takes {'True or False' if is_gate else 'a number or None'}")
        limit, enabled = (None, bool(value)) if is_gate else (value, None)
        self._entitle(Entitlement(organization_id, "", name, limit, enabled=enabled), time.time())

    def send(self, sample: Sample, **sender: Any) -> Result:
        """Takes what `send_async` does."""
        return self._run(self.send_async(sample, **sender))

    async def send_async(
        self,
        sample: Sample,
        *,
        organization_id: str = "acme",
        project_id: str = "main",
        key_id: str = "key",
        client_ip: str = "127.0.0.1",
        headers: Mapping[str, str] | None = None,
    ) -> Result:
        """Returns when every hook is done. The first call runs the startup hooks."""
        key = KeyState(b"", key_id, organization_id, project_id, False)
        arrival = _Arrival(sample, key, client_ip, headers or {})
        async with self._turn:
            self._services.adopt_loop()
            for plugin in self._plugins[len(self._started) :]:
                await run_lifecycle(plugin, "startup")
                self._started.append(plugin)
            self._hooks.seconds = 0.0
            reply, _ = await self._pipeline.ingest(arrival)
            await self._hooks.idle()
            return self._result(sample, reply)

    def close(self) -> None:
        """Runs the shutdown hooks."""
        self._run(self.__aexit__())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        while self._started:
            plugin = self._started.pop()
            await self._hooks.finish(plugin, _BACKLOG_SECONDS)
            await run_lifecycle(plugin, "shutdown")
        self._hooks.use(self._plugins)

    def _entitle(self, new: Entitlement, now: float) -> None:
        old = self._tenants.entitlements.get(new.organization_id, [])
        terms = [*(other for other in old if other.capability != new.capability), new]
        self._tenants.update(Changes("", 0, [], {new.organization_id: terms}), now)

    def _load(self, target: object) -> Plugin:
        if isinstance(target, str | Path):
            source = _find(target)
            plugin = load(source, self._section(source.name), self._services)
        else:
            name = getattr(target, "__name__", type(target).__name__).rpartition(".")[2]
            target, section = target() if isinstance(target, type) else target, self._section(name)
            plugin = assemble(name, target, section, self._services, None, section.options(name))
        if not plugin.hooks:
            raise PluginError(f"{plugin.name} has no @hookimpl functions")
        plugin.failures = self._errors
        return plugin

    def _section(self, name: str) -> Section:
        return Section(self._settings.get(name, {}), "settings")

    def _run(self, work: Coroutine[Any, Any, T]) -> T:
        if asyncio._get_running_loop() is not None:
            work.close()
            raise RuntimeError("in an async test, use `await send_async(...)` and `async with`")
        if self._runner is None:
            self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
            weakref.finalize(self, self._runner.get_loop().close)
        return self._runner.run(work)

    def _result(self, sample: Sample, reply: Reply) -> Result:
        (batch, outcome), ends = self._hooks.settled, self._ends
        sent, retry_after = ends.shipment, reply.headers.get(b"retry-after")
        result = Result(
            outcome,
            sent.body if sent else None,
            sent.codec.decode(sent.body).records if sent and sent.events else [],
            sent is not None and sent.wire != sample.body,
            int(retry_after) if retry_after else None,
            dict(ends.meters),
            ends.audit.copy(),
            self._errors.copy(),
            self._hooks.seconds,
            batch,
        )
        ends.clear()
        self._errors.clear()
        return result


def _find(target: str | Path) -> sources.Source:
    installed = {source.name: source for source in sources.installed()}
    if isinstance(target, str) and target in installed:
        return installed[target]
    if not (path := Path(target)).exists():
        hint = suggest(str(target), [name for name in installed if name not in CORE])
        raise PluginError(f"{target} is neither a file nor an installed plugin; {hint}")
    if path.stem in CORE:
        raise PluginError(f"{target}: the name {path.stem} is taken")
    if not (path.suffix == ".py" or (path / "__init__.py").is_file()):
        raise PluginError(f"{target} is neither a .py file nor a folder with an __init__.py")
    return FileSource.at(path.absolute())


class _Timed(Dispatcher):
    seconds: float
    settled: tuple[Batch, Outcome]

    async def apply_policies(self, batch: Batch) -> None:
        started = time.perf_counter()
        try:
            await super().apply_policies(batch)
        finally:
            self.seconds = time.perf_counter() - started

    def settle(self, batch: Batch, outcome: Outcome) -> None:
        self.settled = batch, outcome
        super().settle(batch, outcome)


class _Ends(Upstream):
    """Stands where a worker has its routes, its backend and its journal."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.shipment: Shipment | None = None
        self.meters: Counter[str] = Counter()
        self.audit: list[tuple[str, Mapping[str, object]]] = []

    def select(self, organization_id: str, project_id: str, codec: Codec) -> Route:
        return Route(self, "", None, "", (), 429, "", False)

    async def send(self, shipment: Shipment) -> Reply:
        self.shipment = shipment
        return shipment.codec.success(shipment.body, shipment.events, shipment.time)

    async def close(self) -> None:
        self.clear()

    def add_usage(self, entry: UsageEntry) -> None:
        self.meters[entry.reason] += entry.events

    def commit(self) -> None:
        """Nothing is on disk here."""

    def add_audit(self, event: AuditEvent) -> None:
        details = {name: value for name, value in event.metadata.items() if name != "plugin"}
        self.audit.append((event.action, details))


class _Arrival:
    def __init__(
        self, sample: Sample, key: KeyState, client_ip: str, headers: Mapping[str, str]
    ) -> None:
        merged = CIMultiDict({"Content-Type": sample.content_type})
        merged.update(headers)
        self.headers: Mapping[str, str] = CIMultiDictProxy(merged)
        self.key, self.client_ip, self.method = key, client_ip, "POST"
        self.codec = sample._codec()
        self.path, self.query = split(sample.path)
        self.encoding = merged.get("Content-Encoding", "")
        self._body = sample.body

    def body(self, hold: object) -> bytes:
        return self._body
