"""The fast way to read a clean body: only the keys that name a record's service and level."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import chain
from operator import attrgetter, itemgetter
from typing import Annotated, Any, Final, Generic, Literal, TypeVar

import msgspec
from msgspec import UNSET, Meta, Raw, Struct, UnsetType, field

from tidegate.protocols import words
from tidegate.protocols.codec import Census
from tidegate.protocols.jsonlogs.fields import read_level, read_service
from tidegate.protocols.jsontext import STRICT_ERRORS, Absent
from tidegate.protocols.latest import Latest
from tidegate.protocols.levels import level_of
from tidegate.protocols.tally import each, service_name, tally
from tidegate.protocols.words import Name, W, Word

Shape = Literal["lines", "array", "envelope", "envelopes"]
T = TypeVar("T")


class _Named(Struct, Generic[W], gc=False):
    """A record that names its own service. Any other fails at once, and is read as below."""

    service: Name
    level: W | int | None = None
    PRIORITY: Absent = 0
    logs: Absent = 0


class _Labels(Struct, frozen=True, gc=False):
    app: str | None = None
    name: str | None = field(default=None, name="app.kubernetes.io/name")


class _Kubernetes(Struct, frozen=True, gc=False):
    container_name: str | None = None
    labels: _Labels | None = None


class _Contained(Struct, gc=False):
    """A record whose service may be its container's, with none of journald's keys."""

    service: str | None = None
    level: str | int | None = None
    container_name: str | None = None
    kubernetes: _Kubernetes | None = None
    PRIORITY: Absent = 0
    SYSLOG_IDENTIFIER: Absent = 0
    _SYSTEMD_UNIT: Absent = 0
    _COMM: Absent = 0
    _EXE: Absent = 0
    _HOSTNAME: Absent = 0
    MESSAGE: Absent = 0
    logs: Absent = 0


class _Shipped(Struct, gc=False):
    """A record whose service may be its container's or its journald unit's."""

    service: str | None = None
    level: str | int | None = None
    container_name: str | None = None
    kubernetes: _Kubernetes | None = None
    PRIORITY: str | int | UnsetType = UNSET
    SYSLOG_IDENTIFIER: str | UnsetType = UNSET
    _SYSTEMD_UNIT: str | UnsetType = UNSET
    _COMM: str | UnsetType = UNSET
    _EXE: str | UnsetType = UNSET
    _HOSTNAME: str | UnsetType = UNSET
    MESSAGE: Raw = Raw()
    logs: Absent = 0


class _Envelope(Struct, Generic[T], gc=False):
    logs: Annotated[list[T], Meta(min_length=1)]


_SHIPPED_KEYS: Final = _Shipped.__struct_fields__[:-2]
_logs: Final = attrgetter("logs")
_message: Final = attrgetter("MESSAGE")
_shipped: Final = attrgetter(*_SHIPPED_KEYS)


def _reader(shape: Shape, head: Any) -> Callable[[bytes], list[Any]]:
    envelope: Any = _Envelope[head]
    if shape == "lines":
        return msgspec.json.Decoder(head).decode_lines
    if shape == "array":
        return msgspec.json.Decoder(list[head]).decode
    if shape == "envelope":
        decode_one = msgspec.json.Decoder(envelope).decode
        return lambda body: decode_one(body).logs
    decode_many = msgspec.json.Decoder(list[envelope]).decode
    return lambda body: list(chain.from_iterable(map(_logs, decode_many(body))))


def _readers(*shapes: Shape) -> list[tuple[Shape, Callable[[bytes], list[Any]]]]:
    heads = _Named[Word], _Named[str], _Contained, _Shipped
    return [(shape, _reader(shape, head)) for shape in shapes for head in heads]


_OPENING: Final = re.compile(rb'\s*(?:(\{\s*"logs")|(\[))')
_READERS: Final = {
    None: _readers("lines", "envelope"),
    1: _readers("envelope"),
    2: _readers("array", "envelopes"),
}


def _skim(body: bytes) -> tuple[Shape, list[Any]] | None:
    """The shape of a body and the head of each record, or None if it needs the lenient reader."""
    if body[:7] == b'{"logs"':
        readers = _READERS[1]
    else:
        opening = _OPENING.match(body)
        readers = _READERS[opening.lastindex if opening else None]
    for shape, read in readers:
        try:
            return shape, read(body)
        except msgspec.ValidationError:
            continue
        except STRICT_ERRORS:
            break
    return None


SKIM: Final = Latest(_skim)


def census(heads: list[Any]) -> Census:
    if heads and type(heads[0]) is _Named:
        return words.census(heads)
    if heads and type(heads[0]) is _Shipped:
        return _shipped_census(heads)
    services, levels = _contained_columns(heads)
    return Census(len(heads), tally(services, service_name), tally(levels, level_of))


def _shipped_census(heads: list[_Shipped]) -> Census:
    services: dict[str, int] = {}
    levels: dict[str, int] = {}
    for key, count in Counter(_shipped_keys(heads)).items():
        service, level = _identify(key)
        services[service] = services.get(service, 0) + count
        levels[level] = levels.get(level, 0) + count
    return Census(len(heads), services, levels)


def columns(heads: list[Any]) -> tuple[Iterable[str], Iterable[str]]:
    """The service and the level of each record."""
    if heads and type(heads[0]) is _Named:
        services = each([head.service for head in heads], service_name)
        return services, each([head.level for head in heads], level_of)
    if heads and type(heads[0]) is _Shipped:
        pairs = list(each(list(_shipped_keys(heads)), _identify))
        return map(itemgetter(0), pairs), map(itemgetter(1), pairs)
    names, levels = _contained_columns(heads)
    return each(names, service_name), each(levels, level_of)


def _contained_columns(heads: list[Any]) -> tuple[list[str], list[object]]:
    """In the order of `read_service`."""
    services = [
        head.service
        or head.container_name
        or (
            (pod := head.kubernetes)
            and (pod.container_name or (pod.labels and (pod.labels.app or pod.labels.name)))
        )
        or ""
        for head in heads
    ]
    return services, [head.level for head in heads]


def _shipped_keys(heads: list[_Shipped]) -> Iterable[tuple[tuple[Any, ...], bool]]:
    """All that decides each record's service and level. Of MESSAGE, that is its presence."""
    return zip(map(_shipped, heads), map(bool, map(_message, heads)), strict=True)


def _identify(key: tuple[tuple[Any, ...], bool]) -> tuple[str, str]:
    values, has_message = key
    fields = {
        name: value for name, value in zip(_SHIPPED_KEYS, values, strict=True) if value is not UNSET
    }
    fields["kubernetes"] = msgspec.to_builtins(fields["kubernetes"])
    if has_message:
        fields["MESSAGE"] = ""
    return read_service(fields), read_level(fields)
