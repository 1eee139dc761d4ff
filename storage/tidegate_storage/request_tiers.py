"""Moves the request log on: detailed rows into months, months into quarters, those to the archive.

Each move is one statement that adds to the next tier what it deletes from this one.
"""

from datetime import datetime
from typing import Final, Literal, NamedTuple

from msgspec import Struct

from tidegate_storage.aging import Archive
from tidegate_storage.database import Connection
from tidegate_storage.requests import MEAN_LATENCY, add_to, as_folds

ARCHIVE: Final = Archive(
    "request_archive",
    ("period", "protocol"),
    "period, protocol, first_time AS time, last_time, count, count - failures AS successes,"
    " failures, events, rejected AS rejected_events, dropped AS dropped_events, bytes,"
    f" trim_scale(cost) AS cost, {MEAN_LATENCY} AS latency_ms",
)


class Crowding(NamedTuple):
    """Past the `newest` rows of a log, those before a time are due. Past `most` rows, all are."""

    newest: int
    most: int
    before: datetime


class Detail(NamedTuple):
    crowding: Crowding
    # Before this, even the newest are due.
    before: datetime


_OWN: Final = "FROM requests r WHERE r.organization_id = c.organization_id"

# For each log with rows due: how many rows it has, and the newest of those that are due.
# The subqueries that read a log run only where `request_counts` or the oldest row call for it.
_CROWDED: Final = f"""
SELECT c.organization_id, detailed, edge.time, edge.id
FROM (
    SELECT organization_id, folded FROM request_counts c, LATERAL (
        SELECT (SELECT count(*) FROM request_folds WHERE organization_id = c.organization_id)
             + (SELECT count(*) FROM request_archive WHERE organization_id = c.organization_id)
               AS folded OFFSET 0) f
    WHERE rows > $1::bigint AND (rows + folded > $2::bigint OR (SELECT min(time) {_OWN}) < $3)
    OFFSET 0
) c, LATERAL (SELECT count(*) AS detailed {_OWN}) n, LATERAL (
    SELECT * FROM (SELECT time, id {_OWN} ORDER BY time DESC, id DESC OFFSET $1) beyond
    WHERE detailed + folded > $2 OR time < $3 LIMIT 1
) edge
"""
_FIRST_CROWDED: Final = f"{_CROWDED} LIMIT 1"

_FOLD: Final = f"""
WITH gone AS (DELETE FROM requests WHERE {{}} RETURNING *),
     kept AS ({add_to("request_folds", as_folds("gone"))})
SELECT count(*) FROM gone
"""

_FOLD_ONE_LOG: Final = _FOLD.format("""
    organization_id = $1 AND (time, id) <= ($2, $3) AND time <= coalesce((
        SELECT time FROM requests WHERE organization_id = $1 ORDER BY time OFFSET $4 LIMIT 1), $2)
""")

_FOLD_OLDEST: Final = _FOLD.format("""
    time < $1 AND time <= coalesce((SELECT time FROM requests ORDER BY time OFFSET $2 LIMIT 1), $1)
""")


async def count_detailed(connection: Connection, detail: Detail) -> int:
    query = f"""
        SELECT (SELECT count(*) FROM requests WHERE time < $4) + coalesce(sum((
            SELECT count(*) {_OWN} AND r.time >= $4 AND (r.time, r.id) <= (c.time, c.id))), 0)
        FROM ({_CROWDED}) c
    """
    return int(await connection.fetchval(query, *detail.crowding, detail.before))


async def fold_detailed(connection: Connection, detail: Detail, limit: int) -> int:
    if log := await connection.fetchrow(_FIRST_CROWDED, *detail.crowding):
        return await _fold_log(connection, detail.crowding, limit, *log)
    return int(await connection.fetchval(_FOLD_OLDEST, detail.before, limit - 1))


async def fold_crowded(connection: Connection, crowding: Crowding, limit: int) -> int:
    if log := await connection.fetchrow(_FIRST_CROWDED, *crowding):
        return await _fold_log(connection, crowding, limit, *log)
    await _recount(connection, "rows > $1::bigint", crowding.most)
    return 0


async def _fold_log(
    connection: Connection,
    crowding: Crowding,
    limit: int,
    organization_id: str,
    detailed: int,
    *edge: object,
) -> int:
    # A pass that stopped between `most` and `newest` would not be taken up again.
    if detailed - limit <= crowding.most:
        limit = detailed
    folded: int = await connection.fetchval(_FOLD_ONE_LOG, organization_id, *edge, limit - 1)
    await _recount(connection, "organization_id = $1", organization_id)
    return folded


async def _recount(connection: Connection, condition: str, value: object) -> None:
    """Comes last in its transaction and waits for no lock, so it cannot deadlock with a flush.

    Once the row is locked, a flush that the count misses adds its own rows afterwards.
    """
    locked = await connection.fetch(
        f"SELECT organization_id FROM request_counts WHERE {condition}"
        " LIMIT 100 FOR UPDATE SKIP LOCKED",
        value,
    )
    if locked:
        await connection.execute(
            f"UPDATE request_counts c SET rows = (SELECT count(*) {_OWN})"
            " WHERE organization_id = ANY ($1)",
            [row[0] for row in locked],
        )


class _Periods(Struct, frozen=True):
    """The aggregated rows of one length, which move on once their whole period is old."""

    unit: Literal["month", "quarter"]
    months: int
    destination: str

    @property
    def _edge(self) -> str:
        """SQL for the start of the first period that is not over at $1."""
        return f"date_trunc('{self.unit}', $1::timestamptz AT TIME ZONE 'UTC')"

    async def count(self, connection: Connection, before: datetime) -> int:
        """With the periods that rows which are still in earlier tiers will make."""
        query = f"""
            SELECT count(*) FROM (
                SELECT organization_id, date_trunc('{self.unit}', period::timestamp), protocol
                FROM request_folds WHERE months <= {self.months} AND period < {self._edge}
                UNION
                SELECT organization_id, date_trunc('{self.unit}', time AT TIME ZONE 'UTC'), protocol
                FROM requests WHERE time < {self._edge} AT TIME ZONE 'UTC'
            ) due
        """
        return int(await connection.fetchval(query, before))

    async def move(self, connection: Connection, before: datetime, limit: int) -> int:
        quarters = """
            SELECT organization_id, date_trunc('quarter', period::timestamp)::date, 3, protocol,
                   first_time, last_time, count, failures, events, rejected, dropped, bytes, cost,
                   microseconds
            FROM gone
        """
        query = f"""
            WITH gone AS (
                DELETE FROM request_folds WHERE ctid = ANY (ARRAY(
                    SELECT ctid FROM request_folds
                    WHERE months = {self.months} AND period < {self._edge}
                    LIMIT $2 FOR UPDATE SKIP LOCKED))
                RETURNING *
            ), kept AS ({add_to(self.destination, quarters)})
            SELECT count(*) FROM gone
        """
        return int(await connection.fetchval(query, before, limit))


MONTHS: Final = _Periods("month", 1, "request_folds")
QUARTERS: Final = _Periods("quarter", 3, "request_archive")
