"""Compares the summaries with the facts that they derive from, and rebuilds them."""

import logging
import time
from collections.abc import AsyncIterator, Callable
from datetime import date, timedelta
from itertools import pairwise
from typing import Annotated, Final

from msgspec import Meta

from tidegate import audit
from tidegate.audit import Action
from tidegate.control.access import Role
from tidegate.control.plane import Plane
from tidegate.control.shapes import Body, Invalid, Shape
from tidegate.events import Event, emit
from tidegate.jobs.runner import Job
from tidegate.settings.schema import Slug
from tidegate.upkeep.summaries import SUMMARIES
from tidegate_storage import audit as audit_log
from tidegate_storage import ledger_sums, summaries
from tidegate_storage.summaries import Difference, Scope, Summary

log = logging.getLogger(__name__)

_ORGANIZATIONS_AT_ONCE: Final = 100
_MOST_DIFFERENCES: Final = 1000
# Of the ledger, rounded up to whole days. While a snapshot lasts, no table can be vacuumed.
_ROWS_AT_ONCE: Final = 1_000_000
# For the repair of one organization, which may have most of the ledger.
_DEADLINE: Final = 1800.0
_ALL_TIME: Final = date(1900, 1, 1), date(9999, 1, 1)

# Told how many organizations are done, and how many there are.
Progress = Callable[[int, int], None]


class Selection(Body, frozen=True):
    organization_id: Slug | None = None
    period: (
        Annotated[str, Meta(description="A UTC year, month or day.", examples=["2030-01"])] | None
    ) = None


class Verdict(Shape, frozen=True):
    organizations: int
    differences: list[Difference]
    # Whether there may be more than are listed.
    truncated: bool


class Replay(Verdict, frozen=True):
    """The differences are those found before the repair."""

    repaired_rows: int


async def verify(plane: Plane, selection: Selection, progress: Progress | None = None) -> Verdict:
    scope, found = await _scope(plane, selection), []
    await plane.note(Action.STATS_VIEWED, selection.organization_id, report="verify")
    async for _, _, differences in _compare(plane, scope, progress):
        found += differences
        if len(found) >= _MOST_DIFFERENCES:
            break
    return Verdict(len(scope.organization_ids), *_listed(found))


async def replay(plane: Plane, selection: Selection, progress: Progress | None = None) -> Replay:
    done = await _replay(plane, await _scope(plane, selection), progress)
    await plane.note(
        Action.USAGE_REPLAYED,
        selection.organization_id,
        period=selection.period,
        rows=done.repaired_rows,
    )
    return done


async def _verify_and_repair(plane: Plane) -> None:
    done = await _replay(plane, await _scope(plane, Selection()), None)
    if done.repaired_rows:
        first = describe(done.differences[0])
        log.warning("Repaired %d rows of summaries. The first: %s", done.repaired_rows, first)


def describe(d: Difference) -> str:
    row = " ".join(str(part) for part in (d.organization_id, d.day, d.subject) if part)
    return f"{d.summary}: {row}: expected {d.expected}, found {d.found}"


def _listed(found: list[Difference]) -> tuple[list[Difference], bool]:
    return found[:_MOST_DIFFERENCES], len(found) >= _MOST_DIFFERENCES


async def _scope(plane: Plane, selection: Selection) -> Scope:
    plane.caller.require(Role.OPERATOR, None)
    days = _days(selection.period) if selection.period is not None else _ALL_TIME
    async with plane.reading(Role.OPERATOR, selection.organization_id) as connection:
        if selection.organization_id:
            return Scope([selection.organization_id], *days)
        return Scope(await summaries.organization_ids(connection), *days)


def _days(period: str) -> tuple[date, date]:
    try:
        start = date.fromisoformat(period + {4: "-01-01", 7: "-01", 10: ""}[len(period)])
        if len(period) == len("2026"):
            return start, start.replace(start.year + 1)
        if len(period) == len("2026-01"):
            return start, (start + timedelta(days=31)).replace(day=1)
        return start, start + timedelta(days=1)
    except (KeyError, ValueError, OverflowError):
        raise Invalid("period: Expected a year, month or day, such as 2026-01") from None


async def _compare(
    plane: Plane, scope: Scope, progress: Progress | None
) -> AsyncIterator[tuple[Summary, Scope, list[Difference]]]:
    ids, slices = scope.organization_ids, await _slices(plane, scope)
    for done in range(0, len(ids), _ORGANIZATIONS_AT_ONCE):
        if progress:
            progress(done, len(ids))
        part = scope._replace(organization_ids=ids[done : done + _ORGANIZATIONS_AT_ONCE])
        for summary in SUMMARIES:
            differences: list[Difference] = []
            for days in slices if summary.of_the_ledger else [(scope.start, scope.end)]:
                if room := _MOST_DIFFERENCES - len(differences):
                    one = Scope(part.organization_ids, *days)
                    async with plane.database.transaction(snapshot=True, deadline=_DEADLINE) as c:
                        differences += await summary.compare(c, one, room)
            if differences:
                yield summary, part, differences


async def _slices(plane: Plane, scope: Scope) -> list[tuple[date, date]]:
    edges = [scope.start]
    while (start := edges[-1]) < scope.end:
        async with plane.database.connection(_DEADLINE) as connection:
            edges += [await ledger_sums.end_of_slice(connection, start, scope.end, _ROWS_AT_ONCE)]
    return list(pairwise(edges))


async def _replay(plane: Plane, scope: Scope, progress: Progress | None) -> Replay:
    found: list[Difference] = []
    rows = 0
    async for summary, part, differences in _compare(plane, scope, progress):
        found = (found + differences)[:_MOST_DIFFERENCES]
        examples = {d.organization_id: d for d in reversed(differences)}
        suspects = part.organization_ids if len(differences) >= _MOST_DIFFERENCES else examples
        for id in suspects:
            own = part._replace(organization_ids=[id])
            rows += await _repair(plane, summary, own, examples.get(id))
    return Replay(len(scope.organization_ids), *_listed(found), rows)


async def _repair(plane: Plane, summary: Summary, scope: Scope, example: Difference | None) -> int:
    """Not a `Change`, which would hold up every other for as long as the ledger takes to read."""
    (organization_id,) = scope.organization_ids
    async with plane.database.transaction(deadline=_DEADLINE) as connection:
        await summaries.lock_repairs(connection)
        if rows := await summary.repair(connection, scope):
            details = {"summary": summary.name, "rows": rows, "example": example}
            event = audit.event(
                Action.SUMMARY_REPAIRED,
                plane.caller.actor,
                time.time(),
                organization_id=organization_id,
                resource_id=summary.name,
                metadata=details,
            )
            await audit_log.write(connection, event)
            await emit(connection, Event.USAGE_REPAIRED, organization_id, details)
    if rows:
        async with plane.database.transaction() as connection:
            await summaries.tell_workers(connection, organization_id)
    return rows


JOB: Final = Job(
    "verify",
    lambda s: s.retention.verify_interval_ms / 1000 if s.retention.verify_enabled else None,
    _verify_and_repair,
)
