"""Where a document keeps its service, level, message and time: ECS first, dotted or nested."""

from collections.abc import Callable
from datetime import datetime
from typing import Any, Final, Generic

import msgspec
from msgspec import Struct, field

from tidegate.protocols import nested
from tidegate.protocols.editing import Edits, as_message, from_message
from tidegate.protocols.jsonlogs import fields as jsonlogs
from tidegate.protocols.jsontext import Absent
from tidegate.protocols.nested import Fields, Place
from tidegate.protocols.words import Name, W, Word, first_fit

_OWN_SERVICE: Final = (("service.name",), ("service", "name"), ("service",))
SERVICE: Final = (
    *_OWN_SERVICE,
    ("kubernetes", "container", "name"),
    ("kubernetes", "container_name"),
    ("container", "name"),
    ("container_name",),
)
LEVEL: Final = (("log.level",), ("log", "level"), ("level",))
_MESSAGE: Final = (("message",), ("log",), ("msg",))
_TIME_KEYS: Final = ("@timestamp", "timestamp", "time")


class _Named(Struct, gc=False):
    name: str | None = None


class _Log(Struct, Generic[W], gc=False):
    level: W | int | None = None


class _Kubernetes(Struct, gc=False):
    container: _Named | None = None
    container_name: str | None = None


class _Dotted(Struct, gc=False):
    """A document with the two keys that outrank all others, as the ECS loggers write them."""

    service: Name = field(name="service.name")
    level: Word = field(name="log.level")


class _Flat(Struct, gc=False):
    """A document with a plain `service` and `level`, and nothing that outranks them."""

    service: Name
    level: Word | None = None
    log: Absent = 0
    service_name: Absent = field(default=0, name="service.name")
    log_level: Absent = field(default=0, name="log.level")


class _Head(Struct, Generic[W], gc=False):
    """The places in `SERVICE` and `LEVEL`, for documents that have the usual types there."""

    service: str | _Named | None = None
    log: str | _Log[W] | None = None
    level: W | int | None = None
    service_name: str | None = field(default=None, name="service.name")
    log_level: W | int | None = field(default=None, name="log.level")
    kubernetes: _Kubernetes | None = None
    container: _Named | None = None
    container_name: str | None = None


def _reader(head: Any) -> Callable[[list[bytes]], list[Any]]:
    decode = msgspec.json.Decoder(head).decode
    return lambda lines: list(map(decode, lines))


read_head: Final = msgspec.json.Decoder(_Head[str]).decode
read_heads: Final = first_fit(*map(_reader, (_Flat, _Dotted, _Head[Word], _Head[str])))


def head_of(document: Fields) -> _Head[str]:
    service = nested.read_service(document, SERVICE)
    return _Head(service_name=service, log_level=nested.read_level(document, LEVEL))


def columns(heads: list[Any]) -> tuple[list[str], list[object]]:
    """Each document's service and level, as sent."""
    if heads and type(heads[0]) in (_Flat, _Dotted):
        return [head.service for head in heads], [head.level for head in heads]
    return _services(heads), _levels(heads)


def _services(heads: list[Any]) -> list[str]:
    return [
        head.service_name
        or (service.name if type(service := head.service) is _Named else service)
        or (
            (pod := head.kubernetes)
            and ((pod.container and pod.container.name) or pod.container_name)
        )
        or (head.container and head.container.name)
        or head.container_name
        or ""
        for head in heads
    ]


def _levels(heads: list[Any]) -> list[object]:
    return [
        head.log_level or (type(log := head.log) is _Log and log.level) or head.level or None
        for head in heads
    ]


def read_message(document: Fields) -> str:
    return as_message(document.get(_message_key(document)))


def read_time(document: Fields) -> datetime | None:
    return jsonlogs.read_time({"time": document.get(_time_key(document))})


def read_attributes(document: Fields) -> Fields:
    own = _own_keys(document)
    return {key: value for key, value in document.items() if key not in own}


def edited(document: Fields, edits: Edits) -> Fields:
    """The document with each edit where, and in the style that, the sender had the field."""
    message_key, time_key = _message_key(document), _time_key(document)
    if "attributes" in edits:
        document = jsonlogs.with_attributes(document, edits["attributes"], _own_keys(document))
    if "service" in edits:
        place = nested.find_text(document, _OWN_SERVICE) or _new(document, "service", "name")
        nested.put(document, place, edits["service"])
    if "level" in edits:
        place = nested.find_level(document, LEVEL) or _new(document, "log", "level")
        nested.put_level(document, place, edits["level"])
    if "message" in edits:
        document[message_key] = from_message(edits["message"], document.get(message_key))
    if "time" in edits and edits["time"] is None:
        document = {key: value for key, value in document.items() if key not in _TIME_KEYS}
    elif "time" in edits:
        stamped = jsonlogs.edited({"time": document.get(time_key)}, {"time": edits["time"]})
        document[time_key] = stamped["time"]
    return document


def _new(document: Fields, outer: str, inner: str) -> Place:
    """Elasticsearch cannot map both a value at `log` and a field `log.level`."""
    if isinstance(document.get(outer, {}), dict):
        return outer, inner
    return ("level",) if outer == "log" else (f"{outer}.{inner}",)


def _own_keys(document: Fields) -> set[str]:
    """The keys that are not attributes. An object with the service or level in it is one."""
    places = nested.find_text(document, _OWN_SERVICE), nested.find_level(document, LEVEL)
    flat = {place[0] for place in places if place and len(place) == 1}
    return flat | {_message_key(document), _time_key(document)}


def _message_key(document: Fields) -> str:
    if document.get("message") not in (None, ""):
        return "message"
    return (nested.find_text(document, _MESSAGE) or _MESSAGE[0])[0]


def _time_key(document: Fields) -> str:
    return next((key for key in _TIME_KEYS if document.get(key) is not None), _TIME_KEYS[0])
