"""The usage ledger: applying journal segments to it, and summing it."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from typing import Final

import msgspec

from tidegate_storage import audit, requests
from tidegate_storage.database import Connection
from tidegate_storage.requests import Request, moment
from tidegate_storage.rows import AuditEvent, LabelTotal, UsageEntry, UsageTotal

DAY: Final = "(e.time AT TIME ZONE 'UTC')::date"

# One row for each label of ledger row `e`.
LABELS: Final = """LATERAL (
    SELECT 'key' AS label, e.key_id AS value, e.events, e.bytes
    UNION ALL SELECT 'service', key, value::bigint, 0 FROM jsonb_each_text(e.services)
    UNION ALL SELECT 'level', key, value::bigint, 0 FROM jsonb_each_text(e.levels)
) l"""

_COLUMNS: Final = (
    "time, organization_id, project_id, key_id, signal, outcome, reason, batches, events, bytes,"
    " services, levels, tariff"
)


def facts(tenants: str, times: str, days: str) -> str:
    """A subquery over the ledger in all its tiers: its columns, and `day`.

    The conditions are on the tenant, on `time`, and on `day`. The last lets an index find the
    folded rows, and must hold wherever the second does.
    """
    folded = f"SELECT {_COLUMNS}, day FROM {{}} WHERE {tenants} AND ({days}) AND ({times})"
    return f"""(
        SELECT {_COLUMNS}, {DAY} AS day FROM ledger e WHERE {tenants} AND ({times})
        UNION ALL {folded.format("ledger_days")}
        UNION ALL {folded.format("ledger_archive")}
    )"""


# One statement, so no lock is held while the client thinks. Nothing is written unless `fresh`
# advances the journal's mark. Rows are upserted in key order, so workers cannot deadlock.
_APPLY: Final = f"""
WITH fresh AS (
    INSERT INTO journals VALUES ($1, $2)
    ON CONFLICT (worker_id) DO UPDATE SET sequence = $2 WHERE journals.sequence < $2
    RETURNING 1
), entries AS (
    SELECT {moment("time")} AS time, {moment("greatest(time, last_time)")} AS last_time,
           organization_id, project_id, key_id, signal, outcome, reason, batches, events, bytes,
           services, levels, coalesce(tariff, 0) AS tariff,
           coalesce(protocol, 'unknown') AS protocol, coalesce(status, 0) AS status,
           coalesce(latency, 0) AS microseconds
    FROM jsonb_to_recordset($3::text::jsonb) AS e (
        time float8, organization_id text, project_id text, key_id text, signal text,
        outcome text, reason text, batches bigint, events bigint, bytes bigint,
        services jsonb, levels jsonb, tariff bigint, protocol text, status integer,
        latency bigint, last_time float8)
    WHERE EXISTS (SELECT FROM fresh)
), appended AS (
    INSERT INTO ledger ({_COLUMNS}) SELECT {_COLUMNS} FROM entries
), days AS (
    INSERT INTO usage_days AS d
    SELECT organization_id, {DAY}, project_id, signal, outcome, reason,
           sum(batches), sum(events), sum(bytes), clock_timestamp(), tariff
    FROM entries e GROUP BY 1, 2, 3, 4, 5, 6, tariff ORDER BY 1, 2, 3, 4, 5, 6, tariff
    ON CONFLICT (organization_id, day, project_id, signal, outcome, reason, tariff) DO UPDATE
    SET batches = d.batches + excluded.batches, events = d.events + excluded.events,
        bytes = d.bytes + excluded.bytes, updated_at = clock_timestamp()
), labels AS (
    INSERT INTO label_days AS d
    SELECT organization_id, {DAY}, project_id, signal, label, value, sum(l.events), sum(l.bytes)
    FROM entries e, {LABELS}
    WHERE outcome = 'accepted' GROUP BY 1, 2, 3, 4, 5, 6 ORDER BY 1, 2, 3, 4, 5, 6
    ON CONFLICT (organization_id, day, project_id, signal, label, value) DO UPDATE
    SET events = d.events + excluded.events, bytes = d.bytes + excluded.bytes
), keys AS (
    INSERT INTO key_uses AS k SELECT key_id, max(last_time) FROM entries GROUP BY 1 ORDER BY 1
    ON CONFLICT (key_id) DO UPDATE SET used_at = excluded.used_at
    WHERE k.used_at < excluded.used_at - interval '1 minute'
), {requests.written_from("$5", "EXISTS (SELECT FROM fresh)")},
audited AS ({audit.insert_from("$4", "EXISTS (SELECT FROM fresh)")})
SELECT EXISTS (SELECT FROM fresh)
"""

# Whole days [$3, $4) come from the daily sums; the ragged ends [$5, $6) and [$7, $8) from the
# ledger itself, where a row counts at the time of its first batch.
_TENANT: Final = "organization_id = $1 AND $2 IN ('', project_id)"
_WHOLE_DAYS: Final = f"{_TENANT} AND day >= $3 AND day < $4"
_END: Final = (
    "time >= ${0} AND time < ${1}",
    "day >= (${0}::timestamptz AT TIME ZONE 'UTC')::date"
    " AND day <= (${1}::timestamptz AT TIME ZONE 'UTC')::date",
)
_ENDS: Final = "({} UNION ALL {})".format(
    *(facts(_TENANT, *(part.format(n, n + 1) for part in _END)) for n in (5, 7))
)

# Empty batches, and those refunded whole, leave sums of nothing, which no report shows.
_TOTALS: Final = f"""
SELECT day, project_id, signal, outcome, reason,
       sum(batches)::bigint, sum(events)::bigint, sum(bytes)::bigint
FROM (
    SELECT day, project_id, signal, outcome, reason, batches, events, bytes
    FROM usage_days WHERE {_WHOLE_DAYS}
    UNION ALL
    SELECT day, project_id, signal, outcome, reason, batches, events, bytes FROM {_ENDS} e
) u GROUP BY 1, 2, 3, 4, 5 HAVING reason <> '' OR sum(events) <> 0 OR sum(bytes) <> 0
ORDER BY 1, 2, 3, 4, 5
"""

_LABEL_TOTALS: Final = f"""
SELECT signal, label, value, sum(events)::bigint, sum(bytes)::bigint
FROM (
    SELECT signal, label, value, events, bytes FROM label_days WHERE {_WHOLE_DAYS}
    UNION ALL
    SELECT signal, label, value, l.events, l.bytes FROM {_ENDS} e, {LABELS}
    WHERE outcome = 'accepted'
) u GROUP BY 1, 2, 3 HAVING sum(events) <> 0 OR sum(bytes) <> 0 ORDER BY 4 DESC, 3
"""


async def apply(
    connection: Connection,
    worker_id: str,
    sequence: int,
    usage: Sequence[UsageEntry],
    events: Sequence[AuditEvent],
    detailed: Sequence[Request] = (),
) -> bool:
    """Applies a segment unless it, or a later one, was applied before. Says whether it did.

    Of the batches in `usage`, those in `detailed` get a row of their own in the request log.
    """
    documents = (msgspec.json.encode(rows).decode() for rows in (usage, events, detailed))
    return bool(await connection.fetchval(_APPLY, worker_id, sequence, *documents))


async def totals(
    connection: Connection, organization_id: str, project_id: str, start: datetime, end: datetime
) -> list[UsageTotal]:
    """Usage in [start, end), of one project or, if that is empty, of all."""
    rows = await connection.fetch(_TOTALS, organization_id, project_id, *_split(start, end))
    return [UsageTotal(*row) for row in rows]


async def label_totals(
    connection: Connection, organization_id: str, project_id: str, start: datetime, end: datetime
) -> list[LabelTotal]:
    """Accepted usage in [start, end) by service, level and key, the largest first."""
    rows = await connection.fetch(_LABEL_TOTALS, organization_id, project_id, *_split(start, end))
    return [LabelTotal(*row) for row in rows]


def _split(start: datetime, end: datetime) -> tuple[date, ...]:
    """The whole UTC days of a range, then the part before them and the part after."""
    first, last = _midnight(start), _midnight(end)
    if first < start:
        first += timedelta(days=1)
    if first >= last:
        return last.date(), last.date(), start, end, end, end
    return first.date(), last.date(), start, first, last, end


def _midnight(instant: datetime) -> datetime:
    return datetime.combine(instant.astimezone(UTC).date(), time(), UTC)
