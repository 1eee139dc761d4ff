"""Usage reports as CSV."""

from collections.abc import Iterable, Sequence
from typing import Final, Literal

from msgspec import Struct
from msgspec.structs import astuple

from tidegate.audit import Action
from tidegate.control import stored, usage
from tidegate.control.access import Role
from tidegate.control.export import Csv, Row
from tidegate.control.plane import Plane, now
from tidegate.control.usage import BreakdownQuery, UsageQuery
from tidegate_storage import ledger

Grouping = Literal[
    "detail", "type", "project", "day", "outcome", "key", "service", "level", "reason", "storage"
]

_REASON: Final = ("signal", "outcome", "reason", "batches", "events", "bytes")
_OUTCOMES: Final = [
    f"{outcome}{unit}"
    for outcome in ("accepted", "rejected", "dropped")
    for unit in ("Events", "Bytes")
]


class ExportQuery(BreakdownQuery, frozen=True):
    group_by: Grouping = "detail"


async def export(plane: Plane, query: ExportQuery) -> Csv:
    columns, rows = await _table(plane, query)
    await plane.note(
        Action.EXPORTED, query.organization_id, query.project_id, report="usage", by=query.group_by
    )
    return Csv(f"usage-{query.organization_id}-{query.group_by}-{now().date()}.csv", columns, rows)


async def _table(plane: Plane, query: ExportQuery) -> tuple[Sequence[str], Iterable[Row]]:
    by = query.group_by
    if by == "detail":
        scope = (*query.ids, *query.span)
        async with plane.reading(Role.VIEWER, *query.ids) as connection:
            totals = await ledger.totals(connection, *scope)
        return ("day", "projectId", *_REASON), map(astuple, totals)
    if by == "storage":
        return ("day", "bytes"), map(astuple, (await stored.report(plane, query)).series)
    if by in ("type", "project", "day"):
        asked = UsageQuery(query.organization_id, query.project_id, query.start, query.end, by)
        rows = [
            (u.bucket or u.project_id, u.type, u.quantity) for u in await usage.usage(plane, asked)
        ]
        first = 1 if by == "type" else 0
        heading = ("projectId" if by == "project" else "day", "type", "quantity")
        return heading[first:], (row[first:] for row in rows)
    found = await usage.breakdown(plane, query, top_services=None)
    tables: dict[str, tuple[Sequence[str], Sequence[Struct]]] = {
        "outcome": (("day", *_OUTCOMES), found.by_day),
        "key": (("keyId", "keyName", "projectId", "events", "bytes"), found.by_key),
        "service": (("service", "events"), found.by_service),
        "level": (("level", "events"), found.by_level),
        "reason": (_REASON, found.by_reason),
    }
    columns, shapes = tables[by]
    return columns, map(astuple, shapes)
