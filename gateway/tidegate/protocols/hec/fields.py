"""Where an HEC event keeps its service, level, message, time and attributes."""

from contextlib import suppress
from datetime import datetime
from typing import Any, Final, Generic

from msgspec import Struct, field

from tidegate.protocols import jsontext, nested
from tidegate.protocols.editing import EPOCH, Edits, as_message, from_message
from tidegate.protocols.jsonlogs import fields as jsonlogs
from tidegate.protocols.jsontext import Absent
from tidegate.protocols.nested import Fields, Place
from tidegate.protocols.words import Name, W, Word

METADATA: Final = ("host", "source", "sourcetype", "index")

_OWN_SERVICE: Final = (
    ("fields", "service.name"),
    ("fields", "service"),
    ("event", "service.name"),
    ("event", "service", "name"),
    ("event", "service"),
)
SERVICE: Final = (*_OWN_SERVICE, ("source",))
LEVEL: Final = (
    ("fields", "level"),
    ("fields", "severity"),
    ("fields", "otel.log.severity.text"),
    ("event", "level"),
    ("event", "severity"),
    ("event", "log.level"),
)
# Docker's driver calls it `line`, and Fluent Bit `log`.
_MESSAGE: Final = tuple(("event", key) for key in ("message", "log", "line", "msg"))


class _Named(Struct, gc=False):
    name: str | None = None


class _Indexed(Struct, Generic[W], gc=False):
    service: str | None = None
    level: W | int | None = None
    severity: W | int | None = None
    service_name: str | None = field(default=None, name="service.name")
    otel_level: W | int | None = field(default=None, name="otel.log.severity.text")


class _Structured(Struct, Generic[W], gc=False):
    service: str | _Named | None = None
    level: W | int | None = None
    severity: W | int | None = None
    service_name: str | None = field(default=None, name="service.name")
    log_level: W | int | None = field(default=None, name="log.level")


class _Head(Struct, Generic[W], gc=False):
    """The places in `SERVICE` and `LEVEL`, for events that have the usual types there."""

    event: str | _Structured[W] | None = None
    source: str | None = None
    index: str | None = None
    fields: _Indexed[W] | None = None


class _FlatEvent(Struct, gc=False):
    service: Name
    level: Word | None = None
    severity: Absent = 0
    service_name: Absent = field(default=0, name="service.name")
    log_level: Absent = field(default=0, name="log.level")


class _Flat(Struct, gc=False):
    """An event with a plain `service` and `level`, and nothing that outranks them."""

    event: _FlatEvent
    index: str | None = None
    fields: Absent = 0


# In the order to try them. Each has `event` and `index`.
HEADS: Final[tuple[Any, ...]] = (_Flat, _Head[Word], _Head[str])


def head_of(envelope: Fields) -> _Head[str]:
    place = nested.find_text(envelope, SERVICE)
    service = nested.value_at(envelope, place) if place else None
    return _Head(fields=_Indexed(service, nested.read_level(envelope, LEVEL)))


def columns(heads: list[Any], source: str) -> tuple[list[str], list[object]]:
    """Each event's service and level, as sent. `source` is the URL's."""
    if heads and type(heads[0]) is _Flat:
        return [head.event.service for head in heads], [head.event.level for head in heads]
    return _services(heads, source), _levels(heads)


def _services(heads: list[Any], default: str) -> list[Any]:
    return [
        ((fields := head.fields) and (fields.service_name or fields.service))
        or (
            type(event := head.event) is _Structured
            and (event.service_name or (own.name if type(own := event.service) is _Named else own))
        )
        or head.source
        or default
        for head in heads
    ]


def _levels(heads: list[Any]) -> list[object]:
    return [
        ((fields := head.fields) and (fields.level or fields.severity or fields.otel_level))
        or (
            type(event := head.event) is _Structured
            and (event.level or event.severity or event.log_level)
        )
        for head in heads
    ]


def read_message(envelope: Fields) -> str:
    return as_message(nested.value_at(envelope, _message_place(envelope)))


def read_time(epoch: object) -> datetime | None:
    """Seconds since 1970, as a number or a string."""
    with suppress(ValueError):
        return jsonlogs.read_time({"time": float(epoch) if isinstance(epoch, str) else epoch})
    return None


def read_attributes(envelope: Fields) -> Fields:
    return {name: nested.value_at(envelope, place) for name, place in _slots(envelope).items()}


def edited(envelope: Fields, edits: Edits) -> Fields:
    """The event with each edit where the sender had the field. What is new goes in `fields`."""
    message_place = _message_place(envelope)
    if "attributes" in edits:
        _write_attributes(envelope, edits["attributes"])
    if "message" in edits:
        message = from_message(edits["message"], nested.value_at(envelope, message_place))
        # A backend stops at a blank event, and loses those after it.
        if message_place == ("event",) and is_blank(message):
            message = {"message": edits["message"]}
        nested.put(envelope, message_place, message)
    if "service" in edits:
        place = nested.find_text(envelope, _OWN_SERVICE) or _OWN_SERVICE[0]
        nested.put(envelope, place, edits["service"])
    if "level" in edits:
        nested.put_level(envelope, nested.find_level(envelope, LEVEL) or LEVEL[0], edits["level"])
    if "time" in edits:
        if (time := edits["time"]) is None:
            envelope.pop("time", None)
        else:
            envelope["time"] = (time - EPOCH).total_seconds()
    return envelope


def is_blank(event: object) -> bool:
    return event in (None, "", {}, [])


def _message_place(envelope: Fields) -> Place:
    strings = (place for place in _MESSAGE if isinstance(nested.value_at(envelope, place), str))
    return next(strings, ("event",))


def _slots(envelope: Fields) -> dict[str, Place]:
    """Each attribute's name and place. A name that is taken gets its object's name before it."""
    slots: dict[str, Place] = {key: (key,) for key in METADATA if key in envelope}
    message = _message_place(envelope)
    own = message, nested.find_text(envelope, _OWN_SERVICE), nested.find_level(envelope, LEVEL)
    for outer in ("fields",) if message == ("event",) else ("fields", "event"):
        for key in envelope[outer] if isinstance(envelope.get(outer), dict) else ():
            if (outer, key) not in own:
                name = key
                while name in slots:
                    name = f"{outer}.{name}"
                slots[name] = (outer, key)
    return slots


def _write_attributes(envelope: Fields, attributes: Fields) -> None:
    slots = _slots(envelope)
    structured = _message_place(envelope) != ("event",)
    for name in slots.keys() - attributes.keys():
        del nested.value_at(envelope, slots[name][:-1])[slots[name][-1]]
    for name, value in attributes.items():
        place = slots.get(name)
        if place is None and name in METADATA and isinstance(value, str):
            place = (name,)
        elif place is None and _is_nested(value) and structured and name not in envelope["event"]:
            place = ("event", name)
        elif place is None:
            # Splunk refuses an indexed field that is nested.
            place = ("fields", name)
            value = jsontext.dumps(value).decode() if _is_nested(value) else value
        nested.put(envelope, place, value)


def _is_nested(value: object) -> bool:
    if isinstance(value, list):
        return any(isinstance(item, dict | list) for item in value)
    return isinstance(value, dict)
