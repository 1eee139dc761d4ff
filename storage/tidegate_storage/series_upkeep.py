"""Shrinking old days of series to their counts, and checking `series_days` against both forms."""

from datetime import datetime
from typing import Final

from tidegate_storage.database import Connection
from tidegate_storage.summaries import Difference, Scope, Summary

# A node that was away for this long can still add the series that it had accepted.
HASH_DAYS: Final = 7

# Whatever time the runner is given, the hashes of today and yesterday are in use.
_OLD: Final = """day + 1 <= least(
    ($1::timestamptz AT TIME ZONE 'UTC')::date, (now() AT TIME ZONE 'UTC')::date - 1)"""

_CHUNK: Final = "organization_id, day, project_id, tariff, (length(hashes) / 8)::bigint << level"
_IN_SCOPE: Final = "organization_id = ANY ($1) AND day >= $2 AND day < $3"

# A project's day with neither hashes nor a count is left alone: its figure is all that is known.
_WRONG: Final = f"""
WITH expected AS (
    SELECT organization_id, day, project_id, tariff, sum(series)::bigint AS series
    FROM (TABLE series_counts UNION ALL SELECT {_CHUNK} FROM series_chunks) facts
    WHERE {_IN_SCOPE} GROUP BY 1, 2, 3, 4
), found AS (
    SELECT * FROM series_days WHERE {_IN_SCOPE} AND (organization_id, day, project_id) IN (
        SELECT organization_id, day, project_id FROM expected)
)
SELECT organization_id, day, project_id, tariff,
       coalesce(e.series, 0) AS expected, coalesce(f.series, 0) AS found
FROM expected e FULL JOIN found f USING (organization_id, day, project_id, tariff)
WHERE coalesce(e.series, 0) <> coalesce(f.series, 0)
ORDER BY 1, 2, 3, 4
"""

# Adding the difference is right whatever live writers have added since the snapshot.
_REPAIR: Final = f"""
INSERT INTO series_days AS d
SELECT organization_id, day, project_id, tariff, expected - found, clock_timestamp()
FROM ({_WRONG}) wrong
ON CONFLICT (organization_id, day, project_id, tariff) DO UPDATE
SET series = d.series + excluded.series, updated_at = excluded.updated_at
RETURNING 1
"""


async def count_old(connection: Connection, before: datetime) -> int:
    query = f"SELECT count(*) FROM series_chunks WHERE {_OLD}"
    return int(await connection.fetchval(query, before))


async def shrink(connection: Connection, before: datetime, limit: int) -> int:
    """A chain goes whole, as a worker could not follow part of one."""
    query = f"""
        WITH gone AS (
            DELETE FROM series_chunks WHERE (organization_id, day, project_id) IN (
                SELECT organization_id, day, project_id FROM series_chunks WHERE {_OLD} LIMIT $2)
            RETURNING {_CHUNK} AS series
        ), kept AS (
            INSERT INTO series_counts AS c
            SELECT organization_id, day, project_id, tariff, sum(series)
            FROM gone GROUP BY 1, 2, 3, 4 ORDER BY 1, 2, 3, 4
            ON CONFLICT (organization_id, day, project_id, tariff) DO UPDATE
            SET series = c.series + excluded.series
        )
        SELECT count(*) FROM gone
    """
    return int(await connection.fetchval(query, before, limit))


async def _compare(connection: Connection, scope: Scope, limit: int) -> list[Difference]:
    rows = await connection.fetch(f"{_WRONG} LIMIT $4", *scope, limit)
    return [
        Difference(
            "series_days",
            organization_id,
            day,
            f"project={project_id} tariff={tariff}",
            f"series={expected}",
            f"series={found}",
        )
        for organization_id, day, project_id, tariff, expected, found in rows
    ]


async def _repair(connection: Connection, scope: Scope) -> int:
    return len(await connection.fetch(_REPAIR, *scope))


SUMMARY: Final = Summary("series_days", _compare, _repair)
