"""Reads and edits the records of an OTLP protobuf request. Untouched ones keep their bytes."""

from collections.abc import Callable
from datetime import datetime
from itertools import repeat
from typing import Any, Final

from google.protobuf.message import DecodeError

from tidegate.protocols.codec import Signal
from tidegate.protocols.editing import (
    Edits,
    Source,
    as_message,
    from_message,
    from_nanos,
    to_nanos,
)
from tidegate.protocols.otlp import proto_schema as schema
from tidegate.protocols.otlp.proto_count import SERVICES, scope_levels
from tidegate.protocols.otlp.proto_schema import text
from tidegate.protocols.otlp.signals import METRIC_KINDS, SERVICE_KEY, SEVERITIES, STATUS_ERROR
from tidegate.protocols.otlp.tree import (
    Branch,
    Metric,
    Node,
    OtlpRecord,
    Tree,
    as_scalar,
    checked_key,
    merge_attributes,
    unwritable,
)
from tidegate.protocols.record import as_trace_id
from tidegate.protocols.skeleton import field_header, parse, skeletons, undecodable

# One class splits every message above a record, as all hold their children under these numbers.
_Parts: Final = skeletons(
    Parts={
        "first": (1, "repeated bytes"),
        "second": (2, "repeated bytes"),
        "retired": (1000, "repeated bytes"),
        **{kind: (number, "repeated bytes") for kind, number in METRIC_KINDS.items()},
    }
)["Parts"]


class _Records(Branch):
    message_class: Any

    def parse(self, source: Source) -> Any:
        return parse(self.message_class, source)

    def attributes(self, parsed: Any) -> dict[str, Any]:
        return read_pairs(parsed.attributes)

    def sent_attributes(self, node: Node) -> dict[str, Any]:
        return read_pairs(_head(node).attributes)

    def trace_id(self, parsed: Any) -> str | None:
        return as_trace_id(parsed.trace_id.hex())

    def write(self, parsed: Any, edits: Edits) -> Source:
        if "attributes" in edits:
            _write_attributes(parsed, edits["attributes"])
        self.write_fields(parsed, edits)
        return bytes(parsed.SerializeToString())

    def write_fields(self, parsed: Any, edits: Edits) -> None:
        if "time" in edits:
            parsed.time_unix_nano = to_nanos(edits["time"])


class _Logs(_Records):
    message_class = schema.LogRecord

    def message(self, parsed: Any) -> str:
        return as_message(read_value(parsed.body))

    def time(self, parsed: Any) -> datetime | None:
        return from_nanos(parsed.time_unix_nano or parsed.observed_time_unix_nano)

    def write_fields(self, parsed: Any, edits: Edits) -> None:
        super().write_fields(parsed, edits)
        if "time" in edits and edits["time"] is None:
            parsed.observed_time_unix_nano = 0
        if "level" in edits:
            word, parsed.severity_number = SEVERITIES[edits["level"]]
            parsed.severity_text = word.encode()
        if "message" in edits:
            body = from_message(edits["message"], read_value(parsed.body))
            parsed.ClearField("body")
            _write_value(parsed.body, body)


class _Spans(_Records):
    message_class = schema.Span

    def message(self, parsed: Any) -> str:
        return text(parsed.name)

    def time(self, parsed: Any) -> datetime | None:
        return from_nanos(parsed.start_time_unix_nano)

    def write_fields(self, parsed: Any, edits: Edits) -> None:
        if "time" in edits:
            start, end = parsed.start_time_unix_nano, parsed.end_time_unix_nano
            parsed.start_time_unix_nano = moved = to_nanos(edits["time"])
            if moved and 0 < start <= end:
                parsed.end_time_unix_nano = min(moved + end - start, (1 << 64) - 1)
        if "level" in edits:
            parsed.status.code = STATUS_ERROR if edits["level"] == "error" else 0
        if "message" in edits:
            parsed.name = edits["message"].encode()

    def rewrite_details(self, parsed: Any, change: Callable[[Any], Any]) -> Source | None:
        changed = False
        for part in (*parsed.events, *parsed.links):
            if (new := change(old := read_pairs(part.attributes))) is not old:
                _write_attributes(part, new)
                changed = True
        for part, field in [(parsed.status, "message"), *((e, "name") for e in parsed.events)]:
            if (new := change(was := text(getattr(part, field)))) is not was:
                setattr(part, field, new.encode())
                changed = True
        return bytes(parsed.SerializeToString()) if changed else None


class _Points(_Records):
    def __init__(self, resource: Node, scope: Node, metric: Metric) -> None:
        super().__init__("metrics", resource, scope)
        self.metric = metric
        self.message_class = schema.POINT_CLASSES[metric.kind]

    def message(self, parsed: Any) -> str:
        return self.metric.name

    def time(self, parsed: Any) -> datetime | None:
        return from_nanos(parsed.time_unix_nano)


class ProtobufTree(Tree):
    def __init__(self, signal: Signal, body: bytes) -> None:
        self.signal = signal
        self.records, self.nodes = [], []
        try:
            self._rest = _Parts.FromString(body)
            for resource in _take(self._rest, "first"):
                self._add_resource(_Parts.FromString(resource))
        except DecodeError as error:
            raise undecodable(error) from None

    def _add_resource(self, rest: Any) -> None:
        resource, service = self.node("resource", rest), SERVICES[b"".join(rest.first[:])]
        for encoded in _take(rest, "second") + _take(rest, "retired"):
            scope = self.node("scope", _Parts.FromString(encoded))
            items = _take(scope.rest, "second")
            if self.signal == "metrics":
                for metric in items:
                    self._add_metric(resource, scope, service, _Parts.FromString(metric))
                continue
            branch = (_Logs if self.signal == "logs" else _Spans)(self.signal, resource, scope)
            levels = scope_levels(self.signal, encoded)
            self.records += map(OtlpRecord, repeat(branch), items, repeat(service), levels)

    def _add_metric(self, resource: Node, scope: Node, service: str, rest: Any) -> None:
        name = text(rest.first[-1]) if rest.first else ""
        for kind in [field.name for field, _ in rest.ListFields() if field.name in METRIC_KINDS]:
            data = _Parts.FromString(b"".join(_take(rest, kind)))
            branch = _Points(resource, scope, Metric(name, rest, kind, data))
            points = _take(data, "first")
            self.records += map(OtlpRecord, repeat(branch), points, repeat(service), repeat("info"))

    def with_attributes(self, node: Node, attributes: dict[str, Any]) -> Any:
        _write_attributes(head := _head(node), attributes)
        return _with_first(node.rest, head.SerializeToString())

    def write_metric(self, metric: Metric, name: str | None, points: list[Source]) -> Source:
        rest = metric.rest if name is None else _with_first(metric.rest, name.encode())
        return _wrap(rest, METRIC_KINDS[metric.kind], [_join(metric.data, "first", points)])

    def write_scope(self, rest: Any, items: list[Source]) -> Source:
        return _join(rest, "second", items)

    def write_resource(self, rest: Any, service: str | None, scopes: list[Source]) -> Source:
        if service is not None:
            resource = parse(schema.Resource, b"".join(rest.first[:]))
            _write_attributes(resource, read_pairs(resource.attributes) | {SERVICE_KEY: service})
            rest = _with_first(rest, resource.SerializeToString())
        return _wrap(rest, 2, scopes)

    def write_request(self, resources: list[Source]) -> bytes:
        return _wrap(self._rest, 1, resources)


def _head(node: Node) -> Any:
    message_class = schema.Resource if node.kind == "resource" else schema.Scope
    return parse(message_class, b"".join(node.rest.first[:]))


def _take(parts: Any, field: str) -> list[bytes]:
    children: list[bytes] = getattr(parts, field)[:]
    parts.ClearField(field)
    return children


def _join(rest: Any, field: str, children: list[Source]) -> bytes:
    """Children go last, because streaming readers want a resource or a name before them."""
    return bytes(rest.SerializeToString() + _Parts(**{field: children}).SerializeToString())


def _wrap(rest: Any, number: int, children: list[Any]) -> bytes:
    """`_join` for a few large children, which it copies once where upb would three times."""
    parts = [rest.SerializeToString()]
    for child in children:
        parts += field_header(number, len(child)), child
    return b"".join(parts)


def _with_first(rest: Any, first: bytes) -> Any:
    copy = _Parts.FromString(rest.SerializeToString())
    copy.first[:] = [first]
    return copy


def read_pairs(pairs: Any) -> dict[str, Any]:
    return {text(pair.key): read_value(pair.value) for pair in pairs[:]}


def read_value(value: Any) -> Any:
    match value.WhichOneof("value"):
        case "string_value":
            return text(value.string_value)
        case "array_value":
            return [read_value(item) for item in value.array_value.values[:]]
        case "kvlist_value":
            return read_pairs(value.kvlist_value.values)
        case "bool_value" | "int_value" | "double_value" | "bytes_value" as kind:
            return getattr(value, kind)
    return None


def _write_attributes(message: Any, attributes: dict[str, Any]) -> None:
    sent = ((text(pair.key), read_value(pair.value), pair) for pair in message.attributes[:])
    pairs = list(merge_attributes(sent, attributes, _pair))
    message.ClearField("attributes")
    message.attributes.extend(pairs)


def _pair(key: str, value: object) -> Any:
    pair = schema.KeyValue(key=key.encode())
    _write_value(pair.value, value)
    return pair


def _write_value(target: Any, value: object) -> None:
    if isinstance(value, str):
        target.string_value = value.encode()
    elif isinstance(value, bool):
        target.bool_value = value
    elif isinstance(value, int | float):
        number = as_scalar(value) if isinstance(value, int) else value
        setattr(target, "int_value" if isinstance(number, int) else "double_value", number)
    elif isinstance(value, bytes):
        target.bytes_value = value
    elif isinstance(value, list | tuple):
        target.array_value.SetInParent()
        for item in value:
            _write_value(target.array_value.values.add(), item)
    elif isinstance(value, dict):
        target.kvlist_value.SetInParent()
        for key, item in value.items():
            _write_value(target.kvlist_value.values.add(key=checked_key(key).encode()).value, item)
    elif value is not None:
        raise unwritable(value)
