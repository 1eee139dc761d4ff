"""The event endpoint: JSON objects back to back, or in an array."""

import re
from datetime import datetime
from itertools import repeat
from typing import Any, Final

import msgspec
from msgspec import Raw

from tidegate.protocols import jsontext
from tidegate.protocols.codec import Census, Document, Reply
from tidegate.protocols.editing import Edits, LazyRecord, Origin, Source, regroup
from tidegate.protocols.hec import fields, replies
from tidegate.protocols.hec.codec import NO_CONTEXT, Collector
from tidegate.protocols.nested import NO_COLUMNS, Columns, Fields
from tidegate.protocols.record import Record
from tidegate.protocols.words import array_of, lines_of
from tidegate.reasons import Reason

_ARRAY: Final = re.compile(rb"\s*\[")
# An escape that may spell a letter of "index".
_ESCAPED_LETTER: Final = re.compile(rb"\\u00[4-7]")

_heads_of_run: Final = lines_of(*fields.HEADS)
_heads_of_array: Final = array_of(*fields.HEADS)
_split_run: Final = jsontext.splitter(msgspec.json.Decoder(Raw).decode_lines)
_split_array: Final = jsontext.splitter(msgspec.json.Decoder(list[Raw]).decode)


class _Envelopes(Origin):
    def parse(self, source: Source) -> Any:
        return jsontext.values(source)[0]

    def message(self, parsed: Fields) -> str:
        return fields.read_message(parsed)

    def time(self, parsed: Fields) -> datetime | None:
        return fields.read_time(parsed.get("time"))

    def attributes(self, parsed: Fields) -> Fields:
        return fields.read_attributes(parsed)

    def write(self, parsed: Fields, edits: Edits) -> Source:
        return jsontext.dumps(fields.edited(parsed, edits))


_ORIGIN: Final = _Envelopes()


class EventDocument(Document):
    def __init__(self, records: list[Record], array: bool) -> None:
        self.records = records
        self._array = array

    def encode(self, kept: list[Record]) -> bytes | None:
        groups, changed = regroup(kept)
        if not changed and len(kept) == len(self.records):
            return None
        sources: list[Any] = next(iter(groups.values()), [])
        return b"[%b]" % b",".join(sources) if self._array else b"\n".join(sources)


class Events(Collector):
    _counted = NO_COLUMNS
    # Whether the strict reader took the counted body.
    _clean = True

    def count(self, body: bytes) -> Census:
        jsontext.check_density(body)
        heads = _skim(body)
        if self._prefix and (heads is None or not self._plainly_allowed(body, heads)):
            self._check_indexes(body)
        clean = heads is not None
        if heads is None:
            heads = list(map(fields.head_of, _envelopes(body)))
        columns = fields.columns(heads, self._query.get("source", ""))
        self._counted, self._clean = Columns(body, *columns), clean
        return self._counted.census()

    def decode(self, body: bytes) -> Document:
        if self._counted.body is not body:
            self.count(body)
        array = _ARRAY.match(body) is not None
        sources: list[Any]
        if self._clean:
            sources = _split_array(body) if array else _split_run(body)
        else:
            sources = list(map(jsontext.dumps, _envelopes(body)))
        records = map(LazyRecord, repeat(_ORIGIN), sources, *self._counted.per_record())
        return EventDocument(list(records), array)

    def to_json(self, body: bytes) -> bytes:
        """An array of the events, each with the URL's metadata where it has none of its own."""
        metadata = self._metadata()
        return jsontext.standard_line([metadata | envelope for envelope in _envelopes(body)])

    def success(self, body: bytes, events: int, now: float) -> Reply:
        receipt = super().success(body, events, now)
        if (heads := _skim(body)) is not None and all(
            type(h.event) is str and h.event for h in heads
        ):
            return receipt
        for position, envelope in enumerate(_envelopes(body)):
            if fields.is_blank(envelope.get("event")) and not _is_metric(envelope):
                text, code = ("cannot be blank", 13) if "event" in envelope else ("is required", 12)
                error = {"text": f"Event field {text}", "code": code}
                return replies.answer(error | {replies.INVALID_EVENT: position}, 400)
        return receipt

    def _plainly_allowed(self, body: bytes, heads: list[Any]) -> bool:
        """Whether the indexes in the heads are allowed, and the body can name no other."""
        named = [head.index for head in heads if head.index is not None]
        return (
            all(map(self._allows, set(named)))
            and body.lower().count(b'"index"') == len(named)
            and not (b"\\" in body and _ESCAPED_LETTER.search(body))
        )

    def _check_indexes(self, body: bytes) -> None:
        """Backends differ on a repeated key, and some ignore its case, so each one is checked."""

        def worst_index(pairs: list[tuple[str, Any]]) -> Fields:
            named = (value for key, value in pairs if key.lower() == "index")
            return {"index": next((index for index in named if not self._allows(index)), None)}

        for number, envelope in enumerate(_envelopes(body, worst_index), 1):
            if envelope["index"] is not None:
                raise self._forbidden(f"Event {number}", envelope["index"])


def _skim(body: bytes) -> list[Any] | None:
    """The head of each event, or None if the body needs the lenient reader."""
    try:
        return _heads_of_array(body) if _ARRAY.match(body) else _heads_of_run(body)
    except jsontext.STRICT_ERRORS:
        return None


def _envelopes(body: bytes, pairs: jsontext.PairsHook | None = None) -> list[Fields]:
    found: list[Fields] = []
    for position, value in enumerate(jsontext.values(body, pairs)):
        run = value if isinstance(value, list) else [value]
        if not all(isinstance(envelope, dict) for envelope in run):
            raise Reason.MALFORMED.reject(
                f"The value on line {jsontext.line_of(body, position)} is not a JSON object or an "
                "array of objects. Plain text goes to /services/collector/raw."
            )
        found += run
    return found


def _is_metric(envelope: Fields) -> bool:
    indexed = envelope.get("fields")
    return isinstance(indexed, dict) and any(key.startswith("metric_name") for key in indexed)


CODEC: Final = Events(NO_CONTEXT)
