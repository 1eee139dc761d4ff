"""Where a JSON log keeps its service, level, message and time."""

from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, Final

from tidegate.protocols import jsontext
from tidegate.protocols.editing import EPOCH, Edits, as_message, from_message
from tidegate.protocols.levels import SYSLOG_PRIORITIES, level_of, number_of
from tidegate.protocols.tally import UNKNOWN_SERVICE, service_name

Fields = dict[str, Any]

MESSAGE_KEYS: Final = ("message", "log", "MESSAGE")
_TIME_KEYS: Final = ("time", "date", "timestamp", "@timestamp")
_JOURNALD_KEYS: Final = frozenset(
    {"MESSAGE", "PRIORITY", "SYSLOG_IDENTIFIER", "_SYSTEMD_UNIT", "_COMM", "_EXE", "_HOSTNAME"}
)
_PRIORITIES: Final[dict[object, str]] = {
    spelling: level
    for number, level in enumerate(SYSLOG_PRIORITIES)
    for spelling in (number, str(number))
}


def read_service(fields: Fields) -> str:
    if name := name_in(fields, "service"):
        return service_name(name)
    if _JOURNALD_KEYS.isdisjoint(fields):
        kubernetes = fields.get("kubernetes")
        labels = kubernetes.get("labels") if isinstance(kubernetes, dict) else None
        name = (
            name_in(fields, "container_name")
            or name_in(kubernetes, "container_name")
            or name_in(labels, "app")
            or name_in(labels, "app.kubernetes.io/name")
        )
    else:
        name = (
            name_in(fields, "SYSLOG_IDENTIFIER")
            or name_in(fields, "_SYSTEMD_UNIT").removesuffix(".service")
            or name_in(fields, "_COMM")
            or name_in(fields, "_EXE").rpartition("/")[2]
        )
    return service_name(name) if name else UNKNOWN_SERVICE


def read_level(fields: Fields) -> str:
    return _priority_level(fields) or level_of(fields.get("level"))


def read_message(fields: Fields) -> str:
    return as_message(fields.get(_message_key(fields)))


def read_time(fields: Fields) -> datetime | None:
    return as_time(fields.get(_time_key(fields)))


def as_time(value: Any) -> datetime | None:
    with suppress(ValueError, OverflowError):
        if isinstance(value, str):
            time = datetime.fromisoformat(value.strip().upper())
            return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
        if is_number(value):
            return EPOCH + timedelta(seconds=value / _ticks_per_second(value))
    return None


def read_attributes(fields: Fields) -> Fields:
    own = _own_keys(fields)
    return {key: value for key, value in fields.items() if key not in own}


def with_attributes(fields: Fields, attributes: Fields, own: Collection[str]) -> Fields:
    """The record with these attributes for its present ones. Its `own` keys stay as they are."""
    kept = {key: value for key, value in fields.items() if key in own or key in attributes}
    return kept | attributes | {key: fields[key] for key in own if key in fields}


def edited(fields: Fields, edits: Edits) -> Fields:
    """The record with each edit under the key, and in the style, that the sender used."""
    message_key, time_key = _message_key(fields), _time_key(fields)
    if "attributes" in edits:
        fields = with_attributes(fields, edits["attributes"], _own_keys(fields))
    if "service" in edits:
        fields["service"] = edits["service"]
    if "level" in edits:
        _write_level(fields, edits["level"])
    if "message" in edits:
        fields[message_key] = from_message(edits["message"], fields.get(message_key))
    if "time" in edits:
        write_time(fields, time_key, edits["time"])
    return fields


def _write_level(fields: Fields, level: str) -> None:
    if _priority_level(fields):
        priority = 7 - SYSLOG_PRIORITIES[::-1].index(level)
        fields["PRIORITY"] = str(priority) if isinstance(fields["PRIORITY"], str) else priority
        if "level" not in fields:
            return
    fields["level"] = number_of(level) if is_number(fields.get("level")) else level


def write_time(fields: Fields, key: str, time: datetime | None) -> None:
    previous: Any = fields.get(key)
    if time is None:
        for stale in _TIME_KEYS:
            fields.pop(stale, None)
    elif is_number(previous):
        ticks = (time - EPOCH) // timedelta(microseconds=1) * _ticks_per_second(previous)
        fields[key] = ticks / 10**6 if ticks % 10**6 else ticks // 10**6
    else:
        fields[key] = time.isoformat().replace("+00:00", "Z")


def _ticks_per_second(epoch: float) -> int:
    """10**11 is the year 5138 in seconds and 1973 in milliseconds, and so on down."""
    return next((ticks for ticks in (1, 10**3, 10**6) if epoch < 10**11 * ticks), 10**9)


def _own_keys(fields: Fields) -> tuple[str, ...]:
    """The keys that are not attributes. A `service` that is an object is one, as in ECS."""
    own = ("level", _message_key(fields), _time_key(fields))
    return own if isinstance(fields.get("service"), dict | list) else ("service", *own)


def _message_key(fields: Fields) -> str:
    for key in MESSAGE_KEYS:
        if fields.get(key) not in (None, ""):
            return key
    return "message"


def _time_key(fields: Fields) -> str:
    for key in _TIME_KEYS:
        if fields.get(key) is not None:
            return key
    return "time"


def _priority_level(fields: Fields) -> str | None:
    priority = fields.get("PRIORITY")
    return _PRIORITIES.get(priority) if type(priority) in (str, int) else None


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def name_in(fields: object, key: str) -> str:
    value = fields.get(key) if isinstance(fields, dict) else None
    if isinstance(value, str):
        return value
    return jsontext.dumps(value).decode() if is_number(value) else ""
