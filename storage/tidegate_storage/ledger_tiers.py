"""Moves the ledger on: its rows into days, and days to the archive.

Each move is one statement that adds to the next tier what it deletes from this one. Flushes write
only to `ledger`, however late they are, so they never wait for a move.
"""

from datetime import UTC, date, datetime, time
from typing import Final

from tidegate_storage import timescale
from tidegate_storage.aging import Archive
from tidegate_storage.database import Connection
from tidegate_storage.ledger import DAY

_KEY: Final = ("day", "project_id", "key_id", "signal", "outcome", "reason", "tariff")
_WHOLE_KEY: Final = ", ".join(("organization_id", *_KEY))

ARCHIVE: Final = Archive(
    "ledger_archive", _KEY, f"{', '.join(_KEY)}, batches, events, bytes, services, levels"
)


def _merged(counts: str) -> str:
    """SQL that sums an array of JSON objects by name."""
    return f"""(
        SELECT coalesce(jsonb_object_agg(key, total), '{{}}') FROM (
            SELECT key, sum(value::bigint) AS total
            FROM unnest({counts}) one, jsonb_each(one) GROUP BY key) totals)"""


def _move(source: str, condition: str, day: str, destination: str) -> str:
    return f"""
        WITH gone AS (DELETE FROM {source} e WHERE {condition} RETURNING *{day}),
        kept AS (
            INSERT INTO {destination} AS d
            SELECT {_WHOLE_KEY}, time, batches, events, bytes,
                   {_merged("services")}, {_merged("levels")}
            FROM (
                SELECT {_WHOLE_KEY}, min(time) AS time, sum(batches) AS batches,
                       sum(events) AS events, sum(bytes) AS bytes,
                       array_agg(services) AS services, array_agg(levels) AS levels
                FROM gone GROUP BY {_WHOLE_KEY}
            ) days ORDER BY {_WHOLE_KEY}
            ON CONFLICT ({_WHOLE_KEY}) DO UPDATE
            SET time = least(d.time, excluded.time), batches = d.batches + excluded.batches,
                events = d.events + excluded.events, bytes = d.bytes + excluded.bytes,
                services = {_merged("ARRAY[d.services, excluded.services]")},
                levels = {_merged("ARRAY[d.levels, excluded.levels]")}
        )
        SELECT count(*) FROM gone
    """


# By time and not by ctid, which is not unique in a hypertable.
_FOLD: Final = _move("ledger", "time < $1 AND time <= $2", f", {DAY} AS day", "ledger_days")
_ARCHIVE: Final = _move(
    "ledger_days",
    "ctid = ANY (ARRAY("
    "SELECT ctid FROM ledger_days WHERE day < $1 LIMIT $2 FOR UPDATE SKIP LOCKED))",
    "",
    "ledger_archive",
)


async def count_rows(connection: Connection, before: date) -> int:
    query = "SELECT count(*) FROM ledger WHERE time < $1"
    return int(await connection.fetchval(query, datetime.combine(before, time(), UTC)))


async def fold_rows(connection: Connection, before: date, limit: int) -> int:
    end = datetime.combine(before, time(), UTC)
    last = await connection.fetchval(
        "SELECT max(time) FROM (SELECT time FROM ledger WHERE time < $1 ORDER BY 1 LIMIT $2) due",
        end,
        limit,
    )
    if last is None:
        await timescale.drop_emptied_chunks(connection, end)
        return 0
    return int(await connection.fetchval(_FOLD, end, last))


async def count_days(connection: Connection, before: date) -> int:
    """With the days that rows which are still to be folded will make."""
    query = f"""
        SELECT count(*) FROM (
            SELECT {_WHOLE_KEY} FROM ledger_days WHERE day < $1
            UNION SELECT {_WHOLE_KEY} FROM (SELECT *, {DAY} AS day FROM ledger e WHERE time < $2) e
        ) due
    """
    return int(await connection.fetchval(query, before, datetime.combine(before, time(), UTC)))


async def archive_days(connection: Connection, before: date, limit: int) -> int:
    return int(await connection.fetchval(_ARCHIVE, before, limit))
