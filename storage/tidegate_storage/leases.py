"""Accounts and the leases that workers hold on them. Who gets how much is decided by the caller.

The invariant: when a lease grows, flushed usage plus all leases stays within the cap. A worker
lowers its lease only after the flush that moved the difference into usage has committed, so one
snapshot of both tables may count something twice, but never misses it.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Final

from tidegate_storage.budgets import tariff_of
from tidegate_storage.caps import MONEY_SCALE
from tidegate_storage.database import DOORBELL, Connection
from tidegate_storage.rows import Basis, Lease, Measure, Standing

# For so few accounts, even a bad plan costs less than the round trips that would prevent it.
_FEW: Final = 20

_SAME_ACCOUNT: Final = (
    "(l.organization_id, l.project_id, l.quota, l.window_start)"
    " = (a.organization_id, a.project_id, a.quota, a.window_start)"
)

_TENANT: Final = "u.organization_id = a.organization_id AND a.project_id IN ('', u.project_id)"
_ACCEPTED: Final = f"""
    {_TENANT} AND u.signal = ANY (string_to_array(a.signals, ',')) AND u.outcome = 'accepted'
"""
_IN_WINDOW: Final = "u.day >= a.window_start AND u.day < a.window_end"

_COUNTED: Final = f"""
    SELECT sum(CASE a.basis WHEN 'bytes' THEN u.bytes ELSE u.events END)
    FROM usage_days u WHERE {_ACCEPTED} AND {_IN_WINDOW}
"""
# Summed afresh, and not added to a snapshot, so late usage counts exactly once. The days ahead
# take in what a node with a fast clock has stored.
_STORED: Final = f"""
    SELECT sum(u.bytes) FROM usage_days u WHERE {_ACCEPTED} AND u.day < a.window_end + 31
      AND u.day >= a.window_end - 1
          - (SELECT retention_days FROM organizations WHERE id = a.organization_id)
"""
_SERIES: Final = f"SELECT sum(u.series) FROM series_days u WHERE {_TENANT} AND {_IN_WINDOW}"
_COST: Final = f"""
    SELECT ceil({MONEY_SCALE} * sum(cost)) FROM (
        SELECT u.bytes * CASE u.signal WHEN 'logs' THEN logs_per_byte
                                       WHEN 'traces' THEN traces_per_byte ELSE 0 END AS cost
        FROM usage_days u {tariff_of("u")} WHERE {_ACCEPTED} AND {_IN_WINDOW}
        UNION ALL
        SELECT u.series * per_series
        FROM series_days u {tariff_of("u")} WHERE {_TENANT} AND {_IN_WINDOW}
    ) costs
"""
# A statement for each. One with all four is priced at their sum: for 200 accounts, five times the
# cost at which PostgreSQL compiles a statement before every run.
_SUMS: Final[dict[Basis, str]] = {
    "events": _COUNTED,
    "bytes": _COUNTED,
    "stored": _STORED,
    "series": _SERIES,
    "cost": _COST,
}

_HELD_BY_OTHERS: Final = f"""
    SELECT coalesce(sum(l.held), 0) FROM leases l
    WHERE {_SAME_ACCOUNT} AND l.worker_id <> $8
"""

_EACH_MEASURE: Final = """
FROM unnest($1::text[], $2::text[], $3::text[], $4::date[], $5::date[], $6::text[], $7::text[])
    WITH ORDINALITY
    AS a (organization_id, project_id, quota, window_start, window_end, signals, basis, n)
ORDER BY a.n
"""

# `= ANY ($2)` follows from the join, and keeps the scan to these tenants in either join order.
_SAVE: Final = f"""
WITH a AS (
    SELECT * FROM unnest($2::text[], $3::text[], $4::text[], $5::date[], $6::numeric[], $7::bool[])
        AS a (organization_id, project_id, quota, window_start, held, recall)
), returned AS (
    DELETE FROM leases l USING a
    WHERE {_SAME_ACCOUNT} AND l.organization_id = ANY ($2) AND l.worker_id = $1 AND a.held = 0
), kept AS (
    INSERT INTO leases (organization_id, project_id, quota, window_start, worker_id, held)
    SELECT organization_id, project_id, quota, window_start, $1, held FROM a WHERE held > 0
    ON CONFLICT (organization_id, project_id, quota, window_start, worker_id) DO UPDATE
    SET held = excluded.held, recalled = false
), recalled AS (
    UPDATE leases l SET recalled = true FROM a
    WHERE {_SAME_ACCOUNT} AND l.organization_id = ANY ($2)
      AND l.worker_id <> $1 AND a.recall AND NOT l.recalled
    RETURNING 1
)
SELECT pg_notify($8, '') WHERE EXISTS (SELECT FROM recalled)
"""


async def lock(connection: Connection, organization_ids: Sequence[str]) -> int:
    """Makes this transaction the only one leasing for these tenants. Gives the worker count."""
    # A restart empties the leases, and seconds later there are thousands. A plan made in between
    # would scan them all for each account, until the table is next analyzed.
    workers: int = await connection.fetchval(
        "SELECT (SELECT count(*) FROM workers), set_config('enable_seqscan', 'off', true), count(*)"
        " FROM (SELECT FROM organizations WHERE id = ANY ($1) ORDER BY id FOR NO KEY UPDATE) held",
        organization_ids,
    )
    return workers


async def used(connection: Connection, measures: Sequence[Measure]) -> list[int]:
    """What the ledger has in each account."""
    if len(measures) <= _FEW:
        return [standing.used for standing in await _read(connection, measures, "SELECT 0")]
    # For the reason that `lock` gives. The other text keeps this plan apart from the one above.
    begin = "" if connection.is_in_transaction() else "BEGIN;"
    await connection.execute(f"{begin} SET LOCAL enable_seqscan = off")
    found = await _read(connection, measures, "SELECT 0 AS many")
    if begin:
        await connection.execute("COMMIT")
    return [standing.used for standing in found]


async def standings(
    connection: Connection, measures: Sequence[Measure], worker_id: str
) -> list[Standing]:
    """Comes after `lock`."""
    return await _read(connection, measures, _HELD_BY_OTHERS, worker_id)


async def _read(
    connection: Connection, measures: Sequence[Measure], held: str, *arguments: object
) -> list[Standing]:
    """An account's usage and its leases come from one statement, and so from one snapshot."""
    alike: defaultdict[str, list[Measure]] = defaultdict(list)
    for measure in measures:
        alike[_SUMS[measure.basis]].append(measure)
    found = {}
    for total, group in alike.items():
        query = f"SELECT coalesce(({total}), 0), ({held}) {_EACH_MEASURE}"
        rows = await connection.fetch(query, *_columns(group), *arguments)
        for measure, row in zip(group, rows, strict=True):
            found[measure] = Standing(int(row[0]), int(row[1]))
    return [found[measure] for measure in measures]


def _columns(measures: Sequence[Measure]) -> list[tuple[object, ...]]:
    table = [(*m.account, m.window_end, ",".join(m.signals), m.basis) for m in measures]
    return list(zip(*table, strict=True))


async def save(connection: Connection, worker_id: str, leases: Sequence[Lease]) -> None:
    """Sets amounts outright, so that repeating it after a lost answer is harmless."""
    table = [(*lease.account, lease.held, lease.recall) for lease in leases]
    await connection.execute(_SAVE, worker_id, *zip(*table, strict=True), DOORBELL)


async def active_since(connection: Connection, since: datetime) -> tuple[list[str], datetime]:
    """The organizations whose usage changed lately, and the time to pass on the next call."""
    # The overlap covers flushes that had begun, but not committed, at the time of the last call.
    recent = (
        "day + 1 >= ($1::timestamptz AT TIME ZONE 'UTC')::date"
        " AND updated_at > $1::timestamptz - interval '2 seconds'"
    )
    ((organization_ids, now),) = await connection.fetch(
        f"""
        SELECT ARRAY(
            SELECT organization_id FROM usage_days WHERE {recent} AND outcome = 'accepted'
            UNION SELECT organization_id FROM series_days WHERE {recent}
        ), now()
        """,
        since,
    )
    return organization_ids, now
