"""Counts an OTLP protobuf request on skeletons, with no Python code per record but for a few."""

from collections import Counter
from collections.abc import Callable
from typing import Any, Final

from google.protobuf.message import DecodeError

from tidegate.protocols.codec import Census, Signal
from tidegate.protocols.levels import level_of_severity, level_of_severity_text
from tidegate.protocols.otlp.proto_schema import REQUESTS, text
from tidegate.protocols.otlp.signals import METRIC_KINDS, SERVICE_KEY, STATUS_ERROR
from tidegate.protocols.skeleton import check_count, is_too_deep, skeletons, undecodable
from tidegate.protocols.tally import Memo, service_name, tally

# Nesting within a record shows only in a full parse. A level takes at least two bytes, so a body
# with few events for its size gets one: that costs little there, and finds the extreme cases.
_BULKY_EVENT_BYTES: Final = 2048

# The severity texts that logging libraries use, commonest first, as encoded fields by word.
_VOCABULARY_OF: Final = {
    word.encode(): [(b"\x1a%c%b" % (len(w), w.encode()), level_of_severity_text(w)) for w in words]
    for words in (
        ("INFO", "DEBUG", "WARN", "ERROR", "WARNING", "TRACE", "FATAL", "CRITICAL"),
        ("info", "debug", "warn", "error", "warning", "trace", "fatal", "critical"),
        ("Information", "Debug", "Warning", "Error", "Trace", "Critical"),
    )
    for word in words
}
# Searching saves about 70 ns a record and costs about 1 µs more to start.
_SEARCH_FROM: Final = 16
# A second parse costs as much as reading a dozen logs one by one, so a body this short gets one.
_SHORT_BYTES: Final = _BULKY_EVENT_BYTES


def _request(resources: str, scope: dict[str, tuple[int, str]], **more: Any) -> dict[str, Any]:
    """Skeletons in which all the scopes of a resource merge into one."""
    return skeletons(
        Request={"resources": (1, resources)},
        Resource={
            "resource": (1, "repeated bytes"),
            "scope": (2, "Scope"),
            "retired": (1000, "Scope"),
        },
        Scope=scope,
        **more,
    )


_RECORDS: Final = _request("repeated Resource", {"records": (2, "repeated bytes")})
_POINTS: Final = _request(
    "repeated Resource",
    {"metric": (2, "Metric")},
    Metric={kind: (number, "Data") for kind, number in METRIC_KINDS.items()},
    Data={"points": (1, "repeated bytes")},
)
# upb finds a field by index if all before it are declared, and otherwise by a search.
_TEXTS: Final = _request(
    "Resource",
    {"log": (2, "Log")},
    Log={"time": (1, "fixed64"), "number": (2, "int32"), "texts": (3, "repeated bytes")},
)
_SEVERITY: Final = {"number": (2, "int32"), "text": (3, "bytes")}
_SEVERITIES: Final = _request("Resource", {"logs": (2, "repeated Log")}, Log=_SEVERITY)
_LOGS: Final = _request("repeated Resource", {"logs": (2, "repeated Log")}, Log=_SEVERITY)
_STATUSES: Final = skeletons(
    Scope={"spans": (2, "repeated Span")},
    Span={"status": (15, "Status")},
    Status={"code": (3, "int32")},
)
_NAMES: Final = skeletons(
    Resource={"attributes": (1, "repeated Attribute")},
    Attribute={"key": (1, "bytes"), "value": (2, "Value")},
    Value={"string": (1, "bytes")},
)

_parse_records: Final = _RECORDS["Request"].FromString
_parse_logs: Final = _LOGS["Request"].FromString
_parse_points: Final = _POINTS["Request"].FromString
_parse_texts: Final = _TEXTS["Request"].FromString
_parse_severity: Final = _SEVERITIES["Log"].FromString


def _read_service(resource: bytes) -> str:
    attributes = _NAMES["Resource"].FromString(resource).attributes[:]
    key = SERVICE_KEY.encode()
    names = [attribute.value.string for attribute in attributes if attribute.key == key]
    return service_name(text(names[-1]) if names else "")


def _read_log_level(log: bytes) -> str:
    severity = _parse_severity(log)
    return _TEXT_LEVELS[severity.text] or level_of_severity("", severity.number)


def _read_span_level(span: bytes) -> str:
    return "error" if _STATUSES["Span"].FromString(span).status.code == STATUS_ERROR else "info"


SERVICES: Final = Memo(_read_service)
_TEXT_LEVELS: Final = Memo(lambda word: level_of_severity_text(text(word)))
_LOG_LEVELS: Final = Memo(_read_log_level)
_SPAN_LEVELS: Final = Memo(_read_span_level)


def count(signal: Signal, body: bytes) -> Census:
    try:
        if signal == "logs" and len(body) <= _SHORT_BYTES:
            return _count_few_logs(body)
        census = _count_points(body) if signal == "metrics" else _count_records(signal, body)
    except DecodeError as error:
        raise undecodable(error) from None
    if len(body) > _BULKY_EVENT_BYTES * (census.events + 1):
        _check_depth(signal, body)
    return census


def scope_levels(signal: Signal, scope: bytes) -> list[str]:
    """The level of each log or span in a scope."""
    if signal == "logs":
        return _levels(_SEVERITIES["Scope"].FromString(scope), _LOG_LEVELS.__getitem__)
    return _levels(_STATUSES["Scope"].FromString(scope), _SPAN_LEVELS.__getitem__)


def _count_few_logs(body: bytes) -> Census:
    events = 0
    services: dict[str, int] = {}
    levels: dict[str, int] = {}
    for resource in _parse_logs(body).resources[:]:
        logs = resource.scope.logs[:]
        if resource.HasField("retired"):
            logs += resource.retired.logs[:]
        if size := len(logs):
            service = SERVICES[b"".join(resource.resource[:])]
            services[service] = services.get(service, 0) + size
            events += size
        for log in logs:
            level = _TEXT_LEVELS[log.text] or level_of_severity("", log.number)
            levels[level] = levels.get(level, 0) + 1
    return Census(events, services, levels)


def _count_records(signal: Signal, body: bytes) -> Census:
    events = 0
    services: dict[str, int] = {}
    for resource in _resources(_parse_records(body)):
        size = len(resource.scope.records)
        if resource.HasField("retired"):
            size += len(resource.retired.records)
        if size:
            service = SERVICES[b"".join(resource.resource[:])]
            services[service] = services.get(service, 0) + size
            events += size
    check_count(events, "events")
    if signal != "logs" or not events:
        return Census(events, services, {})
    return Census(events, services, _levels_by_text(body, events) or _levels_by_record(body))


def _count_points(body: bytes) -> Census:
    services: dict[str, int] = {}
    for resource in _resources(_parse_points(body)):
        members = resource.scope.metric.ListFields()
        if resource.HasField("retired"):
            members += resource.retired.metric.ListFields()
        if size := sum([len(data.points) for _, data in members]):
            service = SERVICES[b"".join(resource.resource[:])]
            services[service] = services.get(service, 0) + size
    check_count(events := sum(services.values()), "events")
    return Census(events, services, {})


def _resources(request: Any) -> Any:
    resources = request.resources
    check_count(len(resources), "resources")
    return resources[:]


def _levels_by_text(body: bytes, events: int) -> dict[str, int] | None:
    """The levels from the column of severity texts, if every record has a text that names one.

    Encoders write a singular field once, so a column as long as the batch has no gap.
    """
    merged = _parse_texts(body).resources
    column = merged.scope.log
    texts = column.texts
    if len(texts) != events or merged.HasField("retired"):
        return None
    if events >= _SEARCH_FROM and (usual := _VOCABULARY_OF.get(texts[0])):
        column.ClearField("time")
        column.ClearField("number")
        column.DiscardUnknownFields()
        if levels := _search(column.SerializeToString(), usual):
            return levels
    levels = tally(texts[:], _TEXT_LEVELS.__getitem__)
    return None if "" in levels else levels


def _search(column: bytes, vocabulary: list[tuple[bytes, str]]) -> dict[str, int] | None:
    """Tallies an encoded column without making an object per text, if it has no other words.

    Each field starts with the tag and holds no other, so matches never overlap. If they cover
    the column, they are its fields.
    """
    levels: dict[str, int] = {}
    left = len(column)
    for field, level in vocabulary:
        if found := column.count(field):
            levels[level] = levels.get(level, 0) + found
            left -= found * len(field)
            if not left:
                return levels
    return None


def _levels_by_record(body: bytes) -> dict[str, int]:
    merged = _SEVERITIES["Request"].FromString(body).resources
    levels = _levels(merged.scope, _LOG_LEVELS.__getitem__)
    if merged.HasField("retired"):
        levels += _levels(merged.retired, _LOG_LEVELS.__getitem__)
    return dict(Counter(levels))


def _levels(scope: Any, read: Callable[[bytes], str]) -> list[str]:
    """Stripped to what decides their level, records are a few distinct strings of bytes."""
    scope.DiscardUnknownFields()
    return list(map(read, _RECORDS["Scope"].FromString(scope.SerializeToString()).records[:]))


def _check_depth(signal: Signal, body: bytes) -> None:
    try:
        REQUESTS[signal].FromString(body)
    except DecodeError as error:
        if is_too_deep(error):
            raise undecodable(error) from None
