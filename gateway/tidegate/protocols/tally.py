"""Builds the tallies of a census, with the work done per distinct value and not per record."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import chain, repeat
from typing import Final, TypeVar

UNKNOWN_SERVICE: Final = "unknown"
MAX_SERVICE_LENGTH: Final = 255

_UNSTORABLE: Final = re.compile("[\x00\ud800-\udfff]")
_MEMO_ENTRIES: Final = 2048
_MEMO_KEY_BYTES: Final = 2048

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


def service_name(name: str) -> str:
    """A name that PostgreSQL can store and index."""
    if len(name) <= MAX_SERVICE_LENGTH and name.isprintable():
        return name or UNKNOWN_SERVICE
    return _UNSTORABLE.sub("\ufffd", name[:MAX_SERVICE_LENGTH])


def tally(values: Iterable[K], name: Callable[[K], str]) -> dict[str, int]:
    """How many of the values go by each name."""
    # Comparing costs less than hashing, and most batches have one service.
    if type(values) is list and values:
        first, size = values[0], len(values)
        if first == values[size // 2] == values[-1] and values.count(first) == size:
            return {name(first): size}
    totals: dict[str, int] = {}
    for value, count in Counter(values).items():
        key = name(value)
        totals[key] = totals.get(key, 0) + count
    return totals


def weigh(names: Iterable[str], weights: Iterable[int]) -> dict[str, int]:
    """The sum of the weights under each name that has any."""
    totals: dict[str, int] = {}
    for name, weight in zip(names, weights, strict=True):
        if weight:
            totals[name] = totals.get(name, 0) + weight
    return totals


def spread(values: Iterable[V], counts: Iterable[int]) -> Iterator[V]:
    """Each value as many times as its count says."""
    return chain.from_iterable(map(repeat, values, counts))


def each(values: list[K], read: Callable[[K], V]) -> Iterator[V]:
    """`map(read, values)`, with `read` called once for each distinct value."""
    return map({value: read(value) for value in set(values)}.__getitem__, values)


class Memo(dict[bytes, V]):
    """Remembers what `read` makes of short keys, in about 4 MiB. A hit runs no Python code."""

    def __init__(self, read: Callable[[bytes], V]) -> None:
        self._read = read

    def __missing__(self, key: bytes) -> V:
        value = self._read(key)
        if len(key) <= _MEMO_KEY_BYTES:
            if len(self) >= _MEMO_ENTRIES:
                self.clear()
            self[key] = value
        return value
