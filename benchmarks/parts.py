"""What single parts of the request path cost, timed in this process with no sockets."""

import asyncio
import tempfile
import time
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from types import GenericAlias, SimpleNamespace
from typing import Any, Final

import msgspec

from tidegate import Batch, hookimpl
from tidegate.bench.bodies import FORMATS, lines
from tidegate.entitlements.book import Book, Need
from tidegate.entitlements.grants import decide
from tidegate.hooks.dispatch import Dispatcher
from tidegate.hooks.loader import Section, assemble
from tidegate.ingest.admission import Admission
from tidegate.protocols.codec import Codec, Context, Endpoint
from tidegate.protocols.endpoints import resolve
from tidegate.protocols.skeleton import skeletons
from tidegate.settings.schema import PluginOptions, Quotas
from tidegate.sidecar.journal import Journal
from tidegate.stats import Stats
from tidegate_plugins.redact import Redact
from tidegate_storage.rows import Entitlement, KeyState, Standing, UsageEntry

RECORDS: Final = 100
_TARGET_BYTES: Final = 300
_BODIES: Final = 20
_ROUNDS: Final = 100
_KEY: Final = KeyState(b"", "a5f0e6a2-43c9-4a5e-9d0b-6f1d2c3b4a59", "acme", "main", False)


@hookimpl(specname="before_ingest")
def _counts_only(batch: Batch) -> None:
    if batch.event_count > 10**6 or batch.byte_size > 10**9:
        raise AssertionError("no batch here is that large")


@hookimpl(specname="before_ingest")
def _level_filter(batch: Batch) -> None:
    batch.keep(lambda record: record.level != "debug")


def _fastest(works: Mapping[str, Callable[[], object]]) -> dict[str, float]:
    """CPU seconds for each, in alternating rounds. Other load only adds, so the best counts."""
    best = dict.fromkeys(works, float("inf"))
    for _ in range(_ROUNDS):
        for name, work in works.items():
            started = time.thread_time()
            work()
            best[name] = min(best[name], time.thread_time() - started)
    return best


def _codec(name: str) -> Codec:
    form = FORMATS[name]
    match = resolve("POST", form.path)
    assert match is not None
    assert isinstance(match.served, Endpoint)
    return match.served.select(form.headers["Content-Type"]).within(Context(match.path, ""))


def _object(**members: Any) -> Any:
    fields = [(name, kind | None, None) for name, kind in members.items()]
    return msgspec.defstruct("Object", fields, gc=False)


def _objects(**members: Any) -> Any:
    return GenericAlias(list, _object(**members))


def _path(*steps: tuple[int, str]) -> Callable[[bytes], object]:
    """Parses protobuf down these field numbers to bytes. A step is "repeated" or merges."""
    kinds = [*(f"M{depth}" for depth in range(1, len(steps))), "bytes"]
    messages = {
        f"M{depth}": {"next": (number, f"{label} {kinds[depth]}".strip())}
        for depth, (number, label) in enumerate(steps)
    }
    return skeletons(**messages)["M0"].FromString  # type: ignore[no-any-return]


def _bare_parsers() -> dict[str, Callable[[bytes], object]]:
    """One library call that reaches each record and its level, and checks and tallies nothing."""
    decoder, log = msgspec.json.Decoder, {"service": str, "level": str}
    scopes = _objects(logRecords=_objects(severityText=str))
    streams = _objects(stream=_object(service_name=str, level=str), values=list[msgspec.Raw])
    return {
        "json": decoder(_object(logs=_objects(**log))).decode,
        "otlp": _path((1, ""), (2, ""), (2, ""), (3, "repeated")),
        "otlp-json": decoder(_object(resourceLogs=_objects(scopeLogs=scopes))).decode,
        "loki": _path((1, "repeated"), (2, "repeated")),
        "loki-json": decoder(_object(streams=streams)).decode,
        "prometheus": _path((1, ""), (2, "repeated")),
        "elasticsearch": decoder(_object(**log)).decode_lines,
        "splunk": decoder(_object(event=_object(**log))).decode_lines,
        "datadog": decoder(_objects(service=str, status=str)).decode,
        "logzio": decoder(_object(**log)).decode_lines,
    }


def _bodies(name: str, records: int) -> list[bytes]:
    return [FORMATS[name].build(lines(records, seed)) for seed in range(_BODIES)]


def _read_all(read: Callable[[bytes], object], bodies: list[bytes]) -> None:
    for body in bodies:
        read(body)


def _batch(codec: Codec, body: bytes) -> Batch:
    batch = Batch(_KEY, codec, {}, "127.0.0.1")
    batch._load(body, time.time())
    return batch


def _policy(plugin: object) -> Callable[[Batch], Coroutine[Any, Any, None]]:
    dispatcher, unused = Dispatcher(Stats()), SimpleNamespace()
    dispatcher.use([assemble("p", plugin, Section({}, ""), unused, None, PluginOptions())])  # type: ignore[arg-type]
    return dispatcher.apply_policies


def per_format(names: Sequence[str]) -> Iterator[tuple[str, float, float, float]]:
    """Seconds a record: to count it, and what a level filter and redaction add to that."""
    redact = Redact()
    redact.startup(Redact.Settings())
    policies = {"filter": _policy(SimpleNamespace(hook=_level_filter)), "redact": _policy(redact)}

    async def apply(policy: str, codec: Codec, bodies: list[bytes]) -> None:
        for body in bodies:
            await policies[policy](_batch(codec, body))

    with asyncio.Runner() as runner:

        def run(policy: str, codec: Codec, bodies: list[bytes]) -> None:
            runner.run(apply(policy, codec, bodies))

        works: dict[str, Callable[[], object]] = {}
        for name in names:
            codec, bodies = given = _codec(name), _bodies(name, RECORDS)
            works[name] = partial(_read_all, codec.count, bodies)
            works |= {f"{name} {policy}": partial(run, policy, *given) for policy in policies}
        best = {work: seconds / (_BODIES * RECORDS) for work, seconds in _fastest(works).items()}
    for name in names:
        counting = best[name]
        yield name, counting, best[f"{name} filter"] - counting, best[f"{name} redact"] - counting


def formats(names: Sequence[str]) -> Iterator[Sequence[str]]:
    """In process, in ns of CPU a record, for batches of 100"""
    yield (
        *("format", "bytes a record", "count", f"scaled to {_TARGET_BYTES} bytes", "bare parser"),
        *("count, in a batch of 1", "a level filter adds", "redaction of clean records adds"),
    )
    names = [name for name in names if name in FORMATS]
    parsers, sizes = _bare_parsers(), {}
    works: dict[str, Callable[[], object]] = {}
    for name in names:
        count, bodies = _codec(name).count, _bodies(name, RECORDS)
        sizes[name] = sum(map(len, bodies)) / (_BODIES * RECORDS)
        works[f"{name} count"] = partial(_read_all, count, bodies)
        works[f"{name} bare"] = partial(_read_all, parsers[name], bodies)
        works[f"{name} alone"] = partial(_read_all, count, _bodies(name, 1) * RECORDS)
    best = {work: seconds / (_BODIES * RECORDS) for work, seconds in _fastest(works).items()}
    for name, _, *added in per_format(names):
        counting, bare, alone = (best[f"{name} {work}"] for work in ("count", "bare", "alone"))
        costs = counting, counting * _TARGET_BYTES / sizes[name], bare, alone, *added
        yield name, f"{sizes[name]:.0f}", *(f"{seconds * 1e9:,.0f}" for seconds in costs)


def batches() -> Iterator[Sequence[str]]:
    """In process, in µs of CPU a batch"""
    yield "part", "cost"
    for name, seconds in per_batch():
        yield name, f"{seconds * 1e6:.1f}"


def per_batch() -> Iterator[tuple[str, float]]:
    """Seconds for one batch, whatever its size."""
    calls, now, stats, book = range(1000), time.time(), Stats(), Book()
    batch = _batch(_codec("json"), FORMATS["json"].build(lines(1, 0)))
    admission = Admission(book, Quotas(), lambda: None, stats)
    book.set_entitlements(
        "acme", [Entitlement("acme", "", "telemetry.max_bytes_monthly", 10**15)], now
    )
    book.extend_leases(now + 3600, now)
    charge = book.charge("acme", "main", "logs", now)
    assert charge is not None
    ask = book.ask([Need(charge, 1, 1)], now)
    book.answer(ask, decide(ask, [Standing(0, 0)], workers=1))
    hook = _policy(SimpleNamespace(hook=_counts_only))

    def lease() -> None:
        for _ in calls:
            assert admission.reserve(batch) is None
            admission.release(batch, 1, 300)

    async def hooked() -> None:
        for _ in calls:
            await hook(batch)

    with tempfile.TemporaryDirectory() as folder, asyncio.Runner() as runner:
        journal, census = (
            Journal(Path(folder, "journal", "database", "worker"), stats),
            batch._census,
        )

        def append() -> None:
            for _ in calls:
                entry = UsageEntry(
                    *(now, "acme", "main", _KEY.id, "logs", "accepted", "", 1, 1, 300),
                    *(census.services, census.levels, _KEY.tariff, "json", 200, 450),
                )
                journal.add_usage(entry)
                journal.commit()

        works = {
            "lease": lease,
            "journal": append,
            "a hook that reads only counts": lambda: runner.run(hooked()),
        }
        for name, seconds in _fastest(works).items():
            yield name, seconds / len(calls)
