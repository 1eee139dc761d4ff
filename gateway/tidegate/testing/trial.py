"""What `tidegate plugins try` finds out about one plugin and one body."""

import io
import json
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any, Final, Literal, cast

import msgspec

from tidegate.errors import OperatorError
from tidegate.hooks.discovery import discover
from tidegate.hooks.sources import CORE, FileSource
from tidegate.hooks.watchdog import Watchdog
from tidegate.protocols import compression, jsontext
from tidegate.protocols.editing import LazyRecord, same
from tidegate.protocols.otlp.signals import NAMES
from tidegate.protocols.record import Record
from tidegate.reasons import Reject
from tidegate.settings.schema import Ingest, Settings
from tidegate.testing.samples import Sample
from tidegate.testing.sandbox import Result, Sandbox

_RUNS: Final = 5
_LISTED: Final = 20
_WIDTH: Final = 160
# The path for a JSON body whose first object has this key, in lower case and with no "_".
_PATHS: Final = {
    **{names.resources.lower(): f"/v1/{signal}" for signal, names in NAMES.items()},
    "streams": "/loki/api/v1/push",
    "ddsource": "/api/v2/logs",
    "ddtags": "/api/v2/logs",
}
_HEC_KEYS: Final = frozenset({"event", "time", "host", "source", "sourcetype", "index", "fields"})


class Fate(msgspec.Struct):
    """One record, counted from 1. Each change is a field's value before and after."""

    number: int
    fate: Literal["kept", "changed", "dropped"]
    level: str
    message: str
    changes: dict[str, tuple[str, str]]


class Report(msgspec.Struct, rename="camel"):
    protocol: str
    signal: str
    events: int
    status: int
    code: str | None
    message: str
    records: list[Fate]
    drops: dict[str, int]
    meters: dict[str, int]
    audit: list[str]
    errors: list[str]
    microseconds: float


def recognise(wire: bytes, path: str | None, content_type: str | None) -> Sample:
    values: list[Any] = []
    problem = "It is empty."
    try:
        body = compression.decompress(wire, "", Ingest().max_body_size.bytes)
        values = jsontext.values(body)
    except Reject as reject:
        problem = reject.message
    if path is None and not values:
        raise OperatorError(
            f"the sample cannot be read. {problem} If it is not meant to be JSON, say where it"
            " is sent, as in --path /v1/logs."
        )
    kind = content_type or ("application/json" if values else "application/x-protobuf")
    return Sample(path or _path_for(values[0]), wire, kind)


def _path_for(first: Any) -> str:
    first = first[0] if isinstance(first, list) and first else first
    if not isinstance(first, dict):
        return "/api/v1/ingest"
    if first.keys() in ({"index"}, {"create"}) and isinstance(next(iter(first.values())), dict):
        return "/logs/_bulk"
    if "event" in first and first.keys() <= _HEC_KEYS:
        return "/services/collector/event"
    paths = (_PATHS.get(key.lower().replace("_", "")) for key in first)
    return next(filter(None, paths), "/api/v1/ingest")


def run(plugin: str, sample: Sample, settings: Settings, organization: str, project: str) -> Report:
    """The plugin is enforced for the tenant, whatever its settings say of mode and tenants."""
    try:
        sample._codec()
    except (ValueError, Reject) as error:
        raise OperatorError(str(error)) from None
    files = {s.name: s.path for s in discover(settings) if isinstance(s, FileSource)}
    target, name = files.get(plugin, plugin), Path(plugin).absolute().name.removesuffix(".py")
    if plugin in CORE:
        raise OperatorError(f"{plugin} is part of the gateway, and cannot be tried alone")
    table = dict(settings.plugins.get(name, {}))
    for option in ("enabled", "mode", "tenants", "except_tenants"):
        table.pop(option, None)

    watchdog = Watchdog()
    watchdog.start()
    try:
        with redirect_stdout(sys.stderr), Sandbox(target, settings={name: table}) as sandbox:
            watchdog.watch(sandbox._plugins)
            results = [sandbox.send(sample, organization_id=organization, project_id=project)]
            with redirect_stdout(io.StringIO()):
                while len(results) < _RUNS and not results[0].errors:
                    again = sandbox.send(sample, organization_id=organization, project_id=project)
                    results.append(again)
    finally:
        watchdog.stop()

    first, batch = results[0], results[0]._batch
    if first.outcome.code and not batch._plugin and not batch._received:
        raise OperatorError(f"the sample cannot be read. {first.outcome.message}")
    try:
        fates = list(_fates(first)) if first.outcome.code is None else []
    except Reject as reject:
        raise OperatorError(f"the sample cannot be read. {reject.message}") from None
    seconds = min(r.seconds for r in results if r.outcome == first.outcome)
    return Report(
        batch.protocol,
        batch.signal,
        batch._received_events,
        first.outcome.status,
        first.outcome.code,
        first.outcome.message,
        fates,
        dict(first.outcome.drops),
        dict(first.meters),
        [action for action, _ in first.audit],
        list(first.errors),
        round(seconds * 1e6, 1),
    )


def _fates(result: Result) -> Iterator[Fate]:
    batch = result._batch
    sent = batch._codec.decode(batch._received).records if batch._received_events else []
    kept = set(batch._kept if batch._document else sent)
    seen = batch._document.records if batch._document else sent
    for number, (before, after) in enumerate(zip(sent, seen, strict=True), 1):
        fate = Fate(
            number, "kept" if after in kept else "dropped", before.level, before.message, {}
        )
        if after in kept and result.changed:
            old, new = _view(before), _view(after)
            for name in dict.fromkeys([*old, *new]):
                if not same(old.get(name), new.get(name)):
                    fate.changes[name] = _shown(old.get(name)), _shown(new.get(name))
            if bytes(cast("LazyRecord", before)._source) != bytes(
                cast("LazyRecord", after)._source
            ):
                fate.changes["events, links or status"] = "as sent", "rewritten"
            fate.fate = "changed" if fate.changes else "kept"
        yield fate


def _view(record: Record) -> dict[str, object]:
    view = {name: getattr(record, name) for name in ("service", "level", "message", "time")}
    for part in ("attributes", "resource", "scope"):
        view |= {f"{part}.{key}": value for key, value in getattr(record, part).items()}
    return view


def _shown(value: object) -> str:
    with suppress(TypeError, ValueError):
        return json.dumps(value, ensure_ascii=False, default=str)
    return repr(value)


def describe(report: Report) -> Iterator[str]:
    yield f"Read {report.events:,} events: {report.protocol} {report.signal}."
    touched = [record for record in report.records if record.fate != "kept"]
    for record in touched[:_LISTED]:
        yield _line(f"{record.fate:8} #{record.number} {record.level} {record.message}")
        for name, (old, new) in record.changes.items():
            old, new = _from_difference(old, new)
            yield _line(f"           {name}: {old} -> {new}")
    if len(touched) > _LISTED:
        yield f"... and {len(touched) - _LISTED:,} more, which --json lists."
    if report.code is not None:
        yield _line(f"Refused with {report.status} {report.code}: {report.message}", 1000)
    else:
        changed = sum(record.fate == "changed" for record in touched)
        dropped = len(touched) - changed
        yield f"Kept {report.events - dropped:,} ({changed:,} changed), dropped {dropped:,}."
    for label, counts in (("Dropped as", report.drops), ("Metered", report.meters)):
        yield from (_line(f"{label} {name}: {count:,}") for name, count in counts.items())
    yield from (f"Audited {action}" for action in report.audit)
    each = report.microseconds / max(1, report.events)
    yield f"Cost: {report.microseconds:,.1f} µs for the batch, {each:,.2f} µs a record."


def _from_difference(old: str, new: str) -> tuple[str, str]:
    """Long values, cut to the part where they begin to differ."""
    width = _WIDTH // 3
    if max(len(old), len(new)) <= width:
        return old, new
    common = next((i for i, (a, b) in enumerate(zip(old, new, strict=False)) if a != b), len(old))
    start = max(0, min(common, len(new)) - 10)

    def cut(text: str) -> str:
        return (
            "..." * bool(start) + text[start : start + width] + "..." * (len(text) > start + width)
        )

    return cut(old), cut(new)


def _line(text: str, width: int = _WIDTH) -> str:
    """A sample's text must not drive the terminal."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:width])
    return shown + "..." * (len(text) > width)
