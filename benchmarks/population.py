"""Fills a database with tenants and a month of their usage, in SQL."""

import asyncio
import os
from typing import Final, NamedTuple

from tidegate_storage.database import Database
from tidegate_storage.embedded import EmbeddedServer

DAYS: Final = 30


class Size(NamedTuple):
    organizations: int
    ledger_rows: int
    # And as many detailed entries in the request log.
    audit_records: int


# Just enough for a full page.
NEAR_EMPTY: Final = Size(1, 50, 50)


def _rows(count: int, organizations: int) -> str:
    """Organizations take turns, as their flushes do, so one's rows lie all over the table."""
    return f"""(
        SELECT now() - interval '{DAYS} days' * (1 - (n + 1)::float8 / {count}) AS time,
               (n % {organizations})::text AS tenant, n / {organizations} % 20 = 19 AS refused
        FROM (SELECT generate_series(0, {count} - 1) AS n) numbers) r"""


_FILL: Final = """
SET LOCAL work_mem = '256MB'; SET LOCAL maintenance_work_mem = '1GB'; SET LOCAL timezone = 'UTC';
UPDATE installation SET revision = 1;
INSERT INTO organizations (id, name, revision)
SELECT 'org-' || n, '', 1 FROM generate_series(0, {organizations} - 1) n;
INSERT INTO projects (organization_id, id, name) SELECT id, 'main', '' FROM organizations;
INSERT INTO api_keys (id, organization_id, project_id, name, digest, revision)
SELECT replace(id, 'org', 'key'), id, 'main', '', sha256(id::bytea), 1 FROM organizations;
INSERT INTO entitlements (organization_id, project_id, capability, limit_value, mode, grace_percent)
SELECT id, '', 'ingestion.max_bytes_monthly', 1e15, 'enforce', 0 FROM organizations;

INSERT INTO ledger
SELECT time, 'org-' || tenant, 'main', 'key-' || tenant, 'logs',
       CASE WHEN refused THEN 'rejected' ELSE 'accepted' END,
       CASE WHEN refused THEN 'backend.refused' ELSE '' END, 1, 10, 3000,
       CASE WHEN refused THEN '{{}}'::jsonb ELSE '{{"api": 7, "db": 3}}' END,
       CASE WHEN refused THEN '{{}}'::jsonb ELSE '{{"info": 9, "error": 1}}' END
FROM {ledger};
INSERT INTO usage_days
SELECT organization_id, day, 'main', 'logs', outcome, reason, n, n * 10, n * 3000, last
FROM (
    SELECT organization_id, time::date AS day, outcome, reason, count(*) AS n,
           max(time) - interval '1 minute' AS last
    FROM ledger GROUP BY 1, 2, 3, 4 OFFSET 0
) sums ORDER BY day;
INSERT INTO label_days
SELECT organization_id, day, 'main', 'logs', label, value, batches * l.events, batches * l.bytes
FROM usage_days, LATERAL (VALUES
    ('key', replace(organization_id, 'org', 'key'), 10, 3000), ('service', 'api', 7, 0),
    ('service', 'db', 3, 0), ('level', 'info', 9, 0), ('level', 'error', 1, 0)
) l (label, value, events, bytes) WHERE outcome = 'accepted';

INSERT INTO audit_log (time, last_time, count, organization_id, action, category, outcome,
                       actor_type, actor_id, resource_type, ip_address, metadata, state)
SELECT time, time, 1, 'org-' || tenant, 'ingest.refused', 'ingestion', 'failure', 'apiKey',
       'key-' || tenant, 'project', '192.0.2.1', '{{"code": "backend.refused"}}', 'done'
FROM {audit};
INSERT INTO requests (time, organization_id, project_id, key_id, protocol, signal, status, events,
                      rejected, dropped, bytes, cost, microseconds)
SELECT time, organization_id, 'main', actor_id, 'json', 'logs', 200, 10, 0, 0, 3000, 0, 1500
FROM audit_log;
INSERT INTO request_counts SELECT organization_id, count(*) FROM requests GROUP BY 1;
"""

_LARGE: Final = ("ledger", "usage_days", "label_days", "audit_log", "requests")

# How to drop and to make each index. Building one afterwards is several times faster than keeping
# it up.
_INDEXES: Final = """
SELECT CASE WHEN k.oid IS NULL THEN format('DROP INDEX %s', indexrelid::regclass)
            ELSE format('ALTER TABLE %s DROP CONSTRAINT %I', indrelid::regclass, conname) END,
       CASE WHEN k.oid IS NULL THEN pg_get_indexdef(indexrelid)
            ELSE format('ALTER TABLE %s ADD CONSTRAINT %I %s',
                        indrelid::regclass, conname, pg_get_constraintdef(k.oid)) END
FROM pg_index LEFT JOIN pg_constraint k ON conindid = indexrelid
WHERE indrelid = ANY ($1::text[]::regclass[])
"""

# At this level, a table that is emptied and filled in one transaction skips the write-ahead log.
_WHILE_FILLING: Final = {
    "wal_level": "minimal",
    "max_wal_senders": "0",
    "fsync": "off",
    "full_page_writes": "off",
    "autovacuum": "off",
    "max_parallel_workers": "0",
}


async def fill(server: EmbeddedServer, database: Database, size: Size) -> None:
    """Leaves the server running with its usual settings, and with nothing left to write."""
    await _restart(server, database, *(f"SET {k} = {v}" for k, v in _WHILE_FILLING.items()))
    ledger, audit = (_rows(n, size.organizations) for n in (size.ledger_rows, size.audit_records))
    async with database.transaction(deadline=None) as connection:
        indexes = await connection.fetch(_INDEXES, _LARGE)
        await connection.execute(";".join(drop for drop, _ in indexes))
        await connection.execute(f"TRUNCATE {', '.join(_LARGE)}")
        await connection.execute(
            _FILL.format(organizations=size.organizations, ledger=ledger, audit=audit)
        )
        await connection.execute(";".join(make for _, make in indexes))
    async with database.connection(deadline=None) as connection:
        await connection.execute("VACUUM ANALYZE")
    await _restart(server, database, "RESET ALL")
    await asyncio.to_thread(os.sync)


async def _restart(server: EmbeddedServer, database: Database, *changes: str) -> None:
    async with database.connection(deadline=None) as connection:
        for change in changes:
            await connection.execute(f"ALTER SYSTEM {change}")
    await database.close()
    await server.stop()
    await server.start()
