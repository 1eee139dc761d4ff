"""Reads the usual level words in a form that is tallied with no hashing.

msgspec looks a `Word` up without making a string. A word that is not one fails its decoder, so a
head's type takes the level's type as a parameter, and is tried with `Word` and then with `str`.
"""

from collections.abc import Callable, Iterable
from enum import Enum
from types import GenericAlias
from typing import Annotated, Any, Final, Self, TypeVar

import msgspec

from tidegate.protocols.codec import Census
from tidegate.protocols.levels import SPELLINGS, level_of
from tidegate.protocols.tally import service_name, tally

# `Word` or `str`.
W = TypeVar("W")
Given = TypeVar("Given")
Read = TypeVar("Read")

Name = Annotated[str, msgspec.Meta(min_length=1)]

# A letter that stands once in its level and in no other. "error" has none.
_MARKS: Final = (("debug", "d"), ("info", "f"), ("warn", "w"), ("critical", "t"))


class _Spelled(str, Enum):  # noqa: UP042
    """Found by its spelling, and equal to its level: the `Word` for "WARNING" is "warn"."""

    def __new__(cls, spelling: str) -> Self:
        word = str.__new__(cls, SPELLINGS[spelling])
        word._value_ = spelling
        return word


def vocabulary(spellings: Iterable[str]) -> Any:
    """The type of a level that is one of these keys of `SPELLINGS`."""
    return _Spelled("Word", {word: word for word in spellings})  # type: ignore[call-arg]


Word: Final = vocabulary(SPELLINGS)


def first_fit(*readers: Callable[[Given], Read]) -> Callable[[Given], Read]:
    """Reads with the first reader whose types fit. Bad syntax is not tried again.

    Only the last takes any word for a level, so an unusual word goes straight to it.
    """
    earlier, last = readers[:-1], readers[-1]

    def read(given: Given) -> Read:
        for reader in earlier:
            try:
                return reader(given)
            except msgspec.ValidationError as error:
                if str(error).startswith("Invalid enum value"):
                    break
        return last(given)

    return read


def lines_of(*heads: Any) -> Callable[[bytes], list[Any]]:
    """Decodes JSON values that stand back to back, as the first of the types that fits all."""
    return first_fit(*(msgspec.json.Decoder(head).decode_lines for head in heads))


def array_of(*heads: Any) -> Callable[[bytes], list[Any]]:
    """Decodes a JSON array, as the first of the types that fits all its items."""
    return first_fit(*(msgspec.json.Decoder(GenericAlias(list, head)).decode for head in heads))


def tally_levels(values: list[Any]) -> dict[str, int]:
    """`tally(values, level_of)`, where either every string is a `Word` or none is."""
    if not values or not isinstance(values[0], _Spelled):
        return tally(values, level_of)
    try:
        text = "".join(values)
    except TypeError:
        return tally(values, level_of)
    levels, left = {}, len(values)
    for level, mark in _MARKS:
        if count := text.count(mark):
            levels[level] = count
            left -= count
    if left:
        levels["error"] = left
    return levels


def census(heads: list[Any]) -> Census:
    """Of one or more heads that each have a `service` and a `level`."""
    events, service = len(heads), heads[0].service
    if events == 1:
        return Census(1, {service_name(service): 1}, {level_of(heads[0].level): 1})
    # Most batches have one service, and one pass then reads both fields.
    if service == heads[-1].service:
        levels = _levels_under(service, heads)
        if len(levels) == events:
            return Census(events, {service_name(service): events}, tally_levels(levels))
    services = tally([head.service for head in heads], service_name)
    return Census(events, services, tally_levels([head.level for head in heads]))


def _levels_under(service: str, heads: list[Any]) -> list[Any]:
    return [head.level for head in heads if head.service == service]
