"""The records of a bulk body. Each keeps its action line, which no edit touches."""

from datetime import datetime
from itertools import repeat
from operator import add
from typing import Any, Final, NamedTuple

from tidegate.protocols import jsontext
from tidegate.protocols.bulk import ecs
from tidegate.protocols.bulk.actions import Items, check_document, read_action
from tidegate.protocols.codec import Document
from tidegate.protocols.editing import Edits, LazyRecord, Origin, Source, regroup
from tidegate.protocols.nested import Columns, Fields
from tidegate.protocols.record import Record
from tidegate.reasons import Reject


class _Item(NamedTuple):
    action: bytes
    line: bytes
    # What hooks see, or None if there is nothing: a delete, or an update with no `doc`.
    fields: Fields | None
    # The whole of an update, which has `fields` under `doc`.
    update: Fields | None = None


def read_object(line: bytes) -> Fields | None:
    """The document on a line, or None if it is not a JSON object."""
    try:
        found = jsontext.values(line)
    except Reject:
        return None
    return found[0] if found and isinstance(found[0], dict) else None


def line_text(line: bytes) -> str:
    return line.rstrip(b"\r\n").decode(errors="replace")


def read_columns(items: Items, body: bytes) -> Columns:
    return Columns(body, *ecs.columns(_heads(items, body)))


def _heads(items: Items, body: bytes) -> list[Any]:
    if not items.changes:
        try:
            return ecs.read_heads(items.documents)
        except jsontext.STRICT_ERRORS:
            pass
    return [_head(items, position, body) for position in range(len(items.actions))]


def _head(items: Items, position: int, body: bytes) -> Any:
    line = items.documents[position]
    if not items.changes:
        try:
            return ecs.read_head(line)
        except jsontext.STRICT_ERRORS:
            pass
    check_document(items, position, body)
    return ecs.head_of(_open(items.actions[position], line, items.changes).fields or {})


def _open(action: bytes, line: bytes, changes: bool) -> _Item:
    verb = read_action(action)[0] if changes else "index"
    if verb == "delete":
        return _Item(action, line, None)
    fields = read_object(line)
    if verb == "update":
        partial = fields.get("doc") if fields else None
        return _Item(action, line, partial if isinstance(partial, dict) else None, fields)
    # A backend refuses such a line alone, or reads more than JSON. Hooks still see its text.
    return _Item(action, line, {"message": line_text(line)} if fields is None else fields)


class _Lines(Origin):
    def __init__(self, changes: bool) -> None:
        self._changes = changes

    def parse(self, source: Source) -> _Item:
        action, _, line = bytes(source).partition(b"\n")
        return _open(action + b"\n", line, self._changes)

    def message(self, parsed: _Item) -> str:
        return ecs.read_message(parsed.fields or {})

    def time(self, parsed: _Item) -> datetime | None:
        return ecs.read_time(parsed.fields or {})

    def attributes(self, parsed: _Item) -> Fields:
        return ecs.read_attributes(parsed.fields or {})

    def write(self, parsed: _Item, edits: Edits) -> Source:
        if parsed.fields is None:
            return parsed.action + parsed.line
        document = ecs.edited(parsed.fields, edits)
        if parsed.update is not None:
            document = parsed.update | {"doc": document}
        return b"%b%b\n" % (parsed.action, jsontext.dumps(document))


_ORIGINS: Final = {changes: _Lines(changes) for changes in (False, True)}


class BulkDocument(Document):
    def __init__(self, items: Items, columns: Columns) -> None:
        self.actions = items.actions
        self.records = list(
            map(
                LazyRecord,
                repeat(_ORIGINS[items.changes]),
                map(add, items.actions, items.documents),
                *columns.per_record(),
            )
        )

    def encode(self, kept: list[Record]) -> bytes | None:
        groups, changed = regroup(kept)
        if not changed and len(kept) == len(self.records):
            return None
        return b"".join(map(b"".join, groups.values()))
