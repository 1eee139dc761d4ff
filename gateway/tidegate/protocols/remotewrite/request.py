"""A write request, read as far as counting needs: each series' points and service."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import Any, Final

from tidegate.protocols.codec import Census
from tidegate.protocols.labels import text
from tidegate.protocols.remotewrite.schema import (
    PACKED_LABELS,
    REQUEST,
    SERVICE_LABEL,
    V1,
    V2,
    Version,
)
from tidegate.protocols.skeleton import check_count, parse, stripped, varint
from tidegate.protocols.tally import UNKNOWN_SERVICE, each, service_name, tally, weigh
from tidegate.reasons import Reason, Reject

CONTENT_TYPES: Final = {
    V1: "application/x-protobuf",
    V2: "application/x-protobuf;proto=io.prometheus.write.v2.Request",
}

# A reference of one byte can stand for a symbol of any size. This is 890,000 series of 300 bytes.
MAX_SPELLED_OUT: Final = 256 << 20

_JOB: Final = SERVICE_LABEL.encode()
# The job label, as every encoder writes it, with the length and the text of its value. The text
# is taken to end at the next control character, which is the tag of the next field.
_JOB_NAME: Final = b"\n\x03job\x12"
_JOB_LABEL: Final = re.compile(rb"job\x12(?<=\n\x03job\x12)(.[ -\xff]*)", re.DOTALL)
_VARINT: Final = rb"[\x80-\xff]*+."
_ONE_SAMPLE: Final = b"\x12\x00"


def count(version: Version, body: bytes) -> Census:
    return (_count_one_job(body) if version is V1 else None) or Request(version, body).census()


def _count_one_job(body: bytes) -> Census | None:
    """If every series has the same job, it does not matter which of them a point is in."""
    first = _JOB_LABEL.search(body)
    if not (first and (service := _service_in(first[1]))):
        return None
    label = _JOB_NAME + first[1]
    if not body.startswith(label, body.rfind(_JOB_NAME)):
        return None
    # A series has a label once, so as many labels as series leave no gap.
    if body.count(label) != len(_open(V1, body).series_1):
        return None
    merged = parse(V1.totals, body).series
    events = len(merged.samples) + len(merged.histograms)
    check_count(events, "samples")
    # An exemplar's labels could make up the number.
    return Census(events, {service: events}, {}) if events and not merged.exemplars else None


def _open(version: Version, body: bytes) -> Any:
    message = parse(REQUEST, body)
    other = V2 if version is V1 else V1
    if getattr(message, other.field):
        # One backend would read these series, and another would acknowledge and lose them.
        raise Reason.UNSUPPORTED_TYPE.reject(
            f"The body is remote write {other.major}.0, but Content-Type says "
            f"{version.major}.0. Send it as {CONTENT_TYPES[other]}."
        )
    check_count(len(getattr(message, version.field)), "series")
    check_count(len(message.symbols) + len(message.metadata), "symbols or metadata")
    return message


class Request:
    def __init__(self, version: Version, body: bytes) -> None:
        self.version = version
        self.body = body
        self._spelled_out = 0
        self.message = _open(version, body)
        self.length = len(getattr(self.message, version.field))

        # For each series, two bytes for each of its members: the tag, and a length of zero.
        flat = stripped(parse(version.shapes, body))
        # Prometheus sends one sample for each series.
        self.plain = flat == (flat[:1] + b"\x02" + _ONE_SAMPLE) * self.length
        if self.plain:
            self.shapes, self.sizes = [_ONE_SAMPLE] * self.length, [1] * self.length
        else:
            self.shapes = getattr(REQUEST.FromString(flat), version.field)[:]
            self.sizes = list(each(self.shapes, self._size))
        self.events = self.length if self.plain else sum(self.sizes)
        check_count(self.events, "samples")

    @cached_property
    def series(self) -> list[bytes]:
        return list(getattr(self.message, self.version.field)[:])

    @cached_property
    def symbols(self) -> list[bytes]:
        return list(self.message.symbols[:])

    def census(self) -> Census:
        if not self.events:
            return Census(0, {}, {})
        if self.plain:
            clues, read = self._jobs()
            if "" not in (services := tally(clues, read)):
                return Census(self.events, services, {})
        return Census(self.events, weigh(self.services(), self.sizes), {})

    def services(self) -> list[str]:
        """The `job` of each series. Where a search does not find it, the series is decoded."""
        found = list(each(*self._jobs()))
        if "" not in found:
            return found
        return [name or self._job(one) for name, one in zip(found, self.series, strict=True)]

    def pairs(self, labels: Any) -> list[tuple[str, str]]:
        """The labels of a decoded series or exemplar."""
        if self.version is V1:
            return [(text(label.name), text(label.value)) for label in labels[:]]
        return [(self.symbol(name), self.symbol(value)) for name, value in paired(labels[:])]

    def symbol(self, reference: int) -> str:
        if reference >= len(self.symbols):
            if reference:
                raise _no_symbol(reference, len(self.symbols))
            return ""
        symbol = self.symbols[reference]
        self.spell_out(len(symbol))
        return text(symbol)

    def spell_out(self, size: int) -> None:
        self._spelled_out += size
        if self._spelled_out > MAX_SPELLED_OUT:
            raise Reason.TOO_LARGE.reject(
                f"The labels are over {MAX_SPELLED_OUT:,} bytes when their symbols are spelled "
                "out. Send smaller batches."
            )

    def total(self, kind: str) -> int:
        """How many samples, histograms or exemplars there are."""
        return b"".join(self.shapes).count(self.tag(kind))

    def tag(self, kind: str) -> int:
        return self.version.numbers[kind] << 3 | 2

    def _size(self, shape: bytes) -> int:
        return len(shape) // 2 - shape.count(self.tag("exemplars"))

    def _job(self, series: bytes) -> str:
        if self.version is V1 and _JOB not in series:
            return UNKNOWN_SERVICE
        labels = dict(self.pairs(parse(self.version.series, series).labels))
        return service_name(labels.get(SERVICE_LABEL, ""))

    def _jobs(self) -> tuple[list[Any], Callable[[Any], str]]:
        """What a search finds in each series, and how that reads as a service, or as ""."""
        if self.version is V1:
            return self._search_labels(), _service_in
        if _JOB not in self.symbols:
            return [UNKNOWN_SERVICE] * self.length, str
        return self._search_references(), self._service_at

    def _search_labels(self) -> list[bytes | None]:
        body, exemplar = self.body, self.tag("exemplars")
        if self.plain or not self.total("exemplars"):
            # A series has a label once, so a column as long as the request has no gap.
            rests = body.split(_JOB_NAME, self.length + 1)[1:]
            if len(rests) == self.length:
                return [rest[: rest[0] + 1] if rest else None for rest in rests]
        matches = zip(map(_JOB_LABEL.search, self.series), self.shapes, strict=True)
        return [match[1] if match and exemplar not in shape else None for match, shape in matches]

    def _search_references(self) -> list[bytes | None]:
        packed = parse(PACKED_LABELS, self.body).series.labels[:]
        if len(packed) != self.length:
            return [None] * self.length
        matches = map(_value_finder(self.symbols.index(_JOB)), packed)
        return [match[1] if match else b"" for match in matches]

    def _service_at(self, reference: bytes | None) -> str:
        if not reference:
            return "" if reference is None else UNKNOWN_SERVICE
        (index,) = parse(V2.series, b"\x08" + reference).labels
        return service_name(self.symbol(index))


def paired(references: list[int]) -> Iterator[tuple[int, int]]:
    if len(references) % 2:
        raise Reason.MALFORMED.reject("A series has an odd number of label references.")
    halves = iter(references)
    return zip(halves, halves, strict=True)


def _service_in(value: bytes | None) -> str:
    whole = value is not None and value[0] == len(value) - 1 < 128
    return service_name(text(value[1:])) if value and whole else ""


@lru_cache(256)
def _value_finder(name: int) -> Callable[[bytes], re.Match[bytes] | None]:
    """Steps over packed references in pairs, up to the one with this name."""
    pattern = b"(?:%b%b)*?%b(%b)" % (_VARINT, _VARINT, re.escape(varint(name)), _VARINT)
    return re.compile(pattern, re.DOTALL).match


def _no_symbol(reference: int, symbols: int) -> Reject:
    return Reason.MALFORMED.reject(
        f"A series refers to symbol {reference:,}, but the request has only {symbols:,}."
    )
