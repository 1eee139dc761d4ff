"""Sums over many organizations at once, and the nodes that are at work."""

from collections.abc import Sequence
from datetime import date, datetime
from typing import Final, NamedTuple

from tidegate_storage.database import Connection
from tidegate_storage.entitlements import Term
from tidegate_storage.requests import SIGNALS
from tidegate_storage.rows import Disposition

_BATCHES: Final = f"signal IN {SIGNALS} AND outcome <> 'shadowed'"


class Flow(NamedTuple):
    organization_id: str
    outcome: Disposition
    reason: str
    events: int
    # A batch that could not be read has no events.
    batches: int


class Day(NamedTuple):
    """Events of every signal."""

    day: date
    accepted: int
    rejected: int
    dropped: int


class Node(NamedTuple):
    name: str
    workers: int
    # Those that have not reported for some seconds.
    silent: int
    seen_at: datetime


class Threshold(NamedTuple):
    """An organization's limit on one of the operator's meters."""

    organization_id: str
    plan: str | None
    licensed_at: datetime
    term: Term


async def name_of(connection: Connection, organization_id: str) -> str:
    query = "SELECT name FROM organizations WHERE id = $1"
    return str(await connection.fetchval(query, organization_id))


async def any_usage(connection: Connection, organization_id: str | None) -> bool:
    query = "SELECT EXISTS (SELECT FROM usage_days {})"
    if organization_id is None:
        return bool(await connection.fetchval(query.format("")))
    own = query.format("WHERE organization_id = $1")
    return bool(await connection.fetchval(own, organization_id))


async def flows(connection: Connection, start: datetime, end: datetime) -> list[Flow]:
    """The largest first."""
    rows = await connection.fetch(
        "SELECT organization_id, outcome, reason, sum(events)::bigint, sum(batches)::bigint"
        f" FROM ledger WHERE time >= $1 AND time < $2 AND {_BATCHES}"
        " GROUP BY 1, 2, 3 ORDER BY 4 DESC, 5 DESC, 1",
        start,
        end,
    )
    return [Flow(*row) for row in rows]


async def days(connection: Connection, first: date) -> list[Day]:
    sums = (
        f"coalesce(sum(events) FILTER (WHERE outcome = '{outcome}'), 0)::bigint"
        for outcome in Day._fields[1:]
    )
    rows = await connection.fetch(
        f"SELECT day, {', '.join(sums)} FROM usage_days"
        f" WHERE day + 1 > $1 AND {_BATCHES} GROUP BY 1 ORDER BY 1",
        first,
    )
    return [Day(*row) for row in rows]


async def accepted_bytes(
    connection: Connection, organization_ids: Sequence[str], first: date
) -> dict[str, int]:
    rows = await connection.fetch(
        "SELECT organization_id, sum(bytes)::bigint FROM usage_days"
        " WHERE organization_id = ANY ($1) AND day >= $2 AND outcome = 'accepted' GROUP BY 1",
        organization_ids,
        first,
    )
    return {row[0]: row[1] for row in rows}


async def with_budgets(connection: Connection, organization_ids: Sequence[str]) -> list[str]:
    rows = await connection.fetch(
        "SELECT organization_id FROM budgets WHERE organization_id = ANY ($1) AND until IS NULL",
        organization_ids,
    )
    return [row[0] for row in rows]


async def thresholds(connection: Connection, organization_ids: Sequence[str]) -> list[Threshold]:
    rows = await connection.fetch(
        "SELECT o.id, o.plan_id, coalesce(o.licensed_at, o.created_at),"
        " e.capability, e.enabled, e.limit_value, e.mode, e.grace_percent"
        " FROM entitlements_in_force e JOIN organizations o ON o.id = e.organization_id"
        " WHERE e.organization_id = ANY ($1) AND e.project_id = '' AND e.limit_value IS NOT NULL"
        " AND e.capability IN (SELECT name FROM meters)",
        organization_ids,
    )
    return [Threshold(row[0], row[1], row[2], Term(*row[3:])) for row in rows]


async def nodes(connection: Connection) -> list[Node]:
    rows = await connection.fetch(
        "SELECT node, count(*), count(*) FILTER (WHERE seen_at < now() - interval '5 seconds'),"
        " max(seen_at) FROM workers GROUP BY 1 ORDER BY 1"
    )
    return [Node(*row) for row in rows]
