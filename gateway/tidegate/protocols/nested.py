"""Fields that senders keep in one of several places, some of them inside nested objects."""

from collections.abc import Iterator
from typing import Any, Final, NamedTuple

from tidegate.protocols.codec import Census
from tidegate.protocols.levels import level_of, number_of
from tidegate.protocols.tally import each, service_name, tally
from tidegate.protocols.words import tally_levels

Fields = dict[str, Any]
# The keys that lead to a value, from the outside in.
Place = tuple[str, ...]


class Columns(NamedTuple):
    """Each record's service and level as sent. A request's codec keeps them for `decode`."""

    body: bytes
    services: list[str]
    levels: list[object]

    def census(self) -> Census:
        services = tally(self.services, service_name)
        return Census(len(self.services), services, tally_levels(self.levels))

    def per_record(self) -> tuple[Iterator[str], Iterator[str]]:
        return each(self.services, service_name), each(self.levels, level_of)


NO_COLUMNS: Final = Columns(b"", [], [])


def value_at(fields: Fields, place: Place) -> Any:
    value: Any = fields
    for key in place:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def find_text(fields: Fields, places: tuple[Place, ...]) -> Place | None:
    """The first place that holds a string with something in it."""
    return next((p for p in places if (v := value_at(fields, p)) and isinstance(v, str)), None)


def find_level(fields: Fields, places: tuple[Place, ...]) -> Place | None:
    """The first place that holds a word, or a number other than zero."""
    return next((p for p in places if (v := value_at(fields, p)) and _is_scalar(v)), None)


def read_service(fields: Fields, places: tuple[Place, ...]) -> str:
    place = find_text(fields, places)
    return service_name(value_at(fields, place) if place else "")


def read_level(fields: Fields, places: tuple[Place, ...]) -> str:
    place = find_level(fields, places)
    return level_of(value_at(fields, place) if place else None)


def put(fields: Fields, place: Place, value: object) -> None:
    """Objects on the way are copied, since a hook may have given one to several records."""
    for key in place[:-1]:
        inner = fields.get(key)
        fields[key] = dict(inner) if isinstance(inner, dict) else {}
        fields = fields[key]
    fields[place[-1]] = value


def put_level(fields: Fields, place: Place, level: str) -> None:
    """A number stays a number, so that it still fits the backend's mapping."""
    previous = value_at(fields, place)
    numeric = _is_scalar(previous) and not isinstance(previous, str)
    put(fields, place, number_of(level) if numeric else level)


def _is_scalar(value: object) -> bool:
    return isinstance(value, str | int | float) and not isinstance(value, bool)
