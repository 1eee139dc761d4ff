"""Flat JSON logs under a vendor's own keys, with no envelope."""

from collections.abc import Callable, Iterable
from datetime import datetime
from itertools import repeat
from operator import attrgetter
from typing import Any, Final
from urllib.parse import parse_qsl

import msgspec
from msgspec import Raw

from tidegate.protocols import jsontext, words
from tidegate.protocols.codec import Census, Document
from tidegate.protocols.editing import (
    Edits,
    LazyRecord,
    Origin,
    Source,
    as_message,
    from_message,
    regroup,
)
from tidegate.protocols.jsonlogs.fields import Fields, as_time, name_in, write_time
from tidegate.protocols.latest import Latest
from tidegate.protocols.record import Record
from tidegate.protocols.tally import each, service_name, tally
from tidegate.reasons import Reason

# A log as far as it is read for counting: the values of a dialect's service and level keys.
Head = Any
# What a query string gives under those keys, by field, for the logs that lack them.
Defaults = dict[str, str]

# Datadog takes 1,000 logs at once, and Logz.io's 10 MiB is this many lines of 42 bytes.
MAX_LINES: Final = 250_000

split_lines: Final = jsontext.splitter(msgspec.json.Decoder(Raw).decode_lines)
split_array: Final = jsontext.splitter(msgspec.json.Decoder(list[Raw]).decode)


class Dialect(Origin):
    """Each tuple of keys is in order of precedence, and an edit is written to its first.

    `level_of` must read each of the usual spellings as `levels.level_of` does.
    """

    def __init__(
        self,
        *,
        services: tuple[str, ...],
        levels: tuple[str, ...],
        messages: tuple[str, ...],
        times: tuple[str, ...],
        level_of: Callable[[object], str],
    ) -> None:
        self._services = services
        self._levels = levels
        self._messages = messages
        self._times = times
        self._level_of = level_of
        # Whatever their keys, fields are named by rank, so that code can name the first.
        names = [f"service_{n}" for n in range(len(services))]
        names += [f"level_{n}" for n in range(len(levels))]
        self._keys = dict(zip(names, services + levels, strict=True))
        fields = [(name, str | int | None, None) for name in names]
        head: Any = msgspec.defstruct("Head", fields, rename=self._keys, gc=False)
        self._head = head
        self._service_fields, self._level_fields = names[: len(services)], names[len(services) :]
        # A log with a service and a known word under the first keys needs no other key read.
        usual: Any = msgspec.defstruct(
            "Usual",
            [("service", words.Name), ("level", words.Word)],
            rename={"service": services[0], "level": levels[0]},
            gc=False,
        )
        self._usual = usual
        self._decode_lines = words.lines_of(usual, head)
        self._decode_array = words.array_of(usual, head)
        self.array, self.lines = Latest(self._skim_array), Latest(self._skim_lines)

    def defaults(self, query: str) -> Defaults:
        given = dict(parse_qsl(query)) if query else {}
        return {name: given[key] for name, key in self._keys.items() if key in given}

    def _skim_array(self, body: bytes) -> list[Head] | None:
        try:
            return self._decode_array(body)
        except jsontext.STRICT_ERRORS:
            return None

    def _skim_lines(self, body: bytes) -> list[Head] | None:
        """None unless the body is clean objects, and has no more lines than objects.

        A backend reads line by line, and so would find logs inside a value that spans lines.
        """
        try:
            heads = self._decode_lines(body)
        except jsontext.STRICT_ERRORS:
            return None
        if b"\r" in body and body.count(b"\r") != body.count(b"\r\n"):
            return None
        breaks = _occurrences(body, b"\n") - body.endswith(b"\n")
        return heads if breaks < len(heads) else None

    def head(self, log: Fields) -> Head:
        levels = [value if _is_word(value) else None for value in map(log.get, self._levels)]
        return self._head(*[name_in(log, key) for key in self._services], *levels)

    def census(self, heads: list[Head], defaults: Defaults) -> Census:
        if heads and type(heads[0]) is self._usual:
            return words.census(heads)
        services, levels = self._columns(heads, defaults)
        return Census(len(heads), tally(services, _service_of), tally(levels, self._level_of))

    def records(
        self, origin: Origin, sources: Iterable[Source], heads: list[Head], defaults: Defaults
    ) -> list[Record]:
        services, levels = self._columns(heads, defaults)
        named = each(services, _service_of), each(levels, self._level_of)
        return list(map(LazyRecord, repeat(origin), sources, *named))

    def _columns(self, heads: list[Head], defaults: Defaults) -> tuple[list[Any], list[Any]]:
        """Most senders use the first keys, which a comprehension reads in half the time."""
        if not heads:
            return [], []
        if type(heads[0]) is self._usual:
            return [head.service for head in heads], [head.level for head in heads]
        if not (heads[0].service_0 and all(services := [head.service_0 for head in heads])):
            services = _column(heads, self._service_fields, defaults)
        if not (heads[0].level_0 and all(levels := [head.level_0 for head in heads])):
            levels = _column(heads, self._level_fields, defaults)
        return services, levels

    def parse(self, source: Source) -> Fields:
        log: Fields = jsontext.values(source)[0]
        return log

    def message(self, parsed: Fields) -> str:
        return as_message(parsed.get(_first(parsed, self._messages)))

    def time(self, parsed: Fields) -> datetime | None:
        return as_time(parsed.get(_first(parsed, self._times)))

    def attributes(self, parsed: Fields) -> Fields:
        own = self._own_keys(parsed)
        return {key: value for key, value in parsed.items() if key not in own}

    def write(self, parsed: Fields, edits: Edits) -> Source:
        return jsontext.dumps(self.edited(parsed, edits))

    def edited(self, log: Fields, edits: Edits) -> Fields:
        own = _, level_key, message_key, time_key = self._own_keys(log)
        if "attributes" in edits:
            attributes = edits["attributes"]
            log = {k: v for k, v in log.items() if k in own or k in attributes} | attributes
        if "service" in edits:
            log[self._services[0]] = edits["service"]
        if "level" in edits:
            log[level_key or self._levels[0]] = edits["level"]
        if "message" in edits:
            log[message_key] = from_message(edits["message"], log.get(message_key))
        if "time" in edits and edits["time"] is None:
            log = {key: value for key, value in log.items() if key not in self._times}
        elif "time" in edits:
            write_time(log, time_key, edits["time"])
        return log

    def _own_keys(self, log: Fields) -> tuple[Any, Any, str, str]:
        """The keys that are not attributes. A service or a level that is an object is one."""
        service, level = self._services[0], _first(log, self._levels, _is_word)
        return (
            None if isinstance(log.get(service), dict | list) else service,
            None if isinstance(log.get(level), dict | list) else level,
            _first(log, self._messages),
            _first(log, self._times),
        )


class FlatDocument(Document):
    def __init__(self, records: list[Record], join: Callable[[list[Source]], bytes]) -> None:
        self.records = records
        self._join = join

    def encode(self, kept: list[Record]) -> bytes | None:
        groups, changed = regroup(kept)
        if not changed and len(kept) == len(self.records):
            return None
        return self._join(next(iter(groups.values()), []))


def lines(body: bytes) -> list[bytes]:
    """Java's readers end a line at a lone carriage return too."""
    if len(body) > MAX_LINES:
        check_lines(max(_occurrences(body, b"\n"), _occurrences(body, b"\r")))
    return body.splitlines() if b"\r" in body else body.split(b"\n")


def check_lines(count: int) -> None:
    if count > MAX_LINES:
        raise Reason.TOO_LARGE.reject(
            f"The body holds over {MAX_LINES:,} lines. Send smaller batches."
        )


def _occurrences(body: bytes, byte: bytes) -> int:
    """`replace` searches with memchr, and so is faster than `count`."""
    return len(body) - len(body.replace(byte, b""))


def _column(heads: list[Head], keys: list[str], defaults: Defaults) -> list[Any]:
    """Each log's value for the first of the keys that it or the query has. 0 is a value."""
    # Lines of plain text all share one head.
    if len(heads) > 1 and heads[0] is heads[-1] and heads.count(heads[0]) == len(heads):
        return _column(heads[:1], keys, defaults) * len(heads)
    column: list[Any] = []
    for key in keys:
        found, default = list(map(attrgetter(key), heads)), defaults.get(key)
        if found[0] is None and found.count(None) == len(found):
            if default is None:
                continue
            found = [default] * len(found)
        elif default and not all(found):
            found = [value if value or value == 0 else default for value in found]
        if column:
            found = [a if a or a == 0 else b for a, b in zip(column, found, strict=True)]
        if all(column := found):
            break
    return column or [None] * len(heads)


def _service_of(value: object) -> str:
    return service_name("" if value is None else str(value))


def _is_word(value: object) -> bool:
    return isinstance(value, str | int | float) and not isinstance(value, bool) and value != ""


def _is_present(value: object) -> bool:
    return value not in (None, "")


def _first(log: Fields, keys: tuple[str, ...], fits: Callable[[object], bool] = _is_present) -> str:
    return next((key for key in keys if fits(log.get(key))), keys[0])
