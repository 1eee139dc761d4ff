"""What an account sums to, and that the work does not grow with the number of other tenants."""

from datetime import UTC, date, datetime

from tidegate.entitlements.quotas import measure
from tidegate_storage import leases
from tidegate_storage.rows import Account, Entitlement, Lease, Measure, Standing

TENANTS = 1000
MEASURES = [
    Measure(
        Account(f"org-{n}", "", "quota", date(2031, 5, 1)), date(2031, 6, 1), ("logs",), "events"
    )
    for n in range(1, 11)
]
ROWS_READ = """
    SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = $1
"""


async def test_a_total_reads_its_own_tenants_rows(database):
    async with database.transaction() as connection:
        await connection.execute(
            "INSERT INTO usage_days SELECT 'org-' || n, date '2031-05-01' + day, 'web', 'logs',"
            " 'accepted', '', 1, 1, 1, now()"
            f" FROM generate_series(0, 19) day, generate_series(1, {TENANTS}) n ORDER BY day;"
            " ANALYZE usage_days"
        )
        before = await connection.fetchval(ROWS_READ, "usage_days")
        assert await leases.used(connection, MEASURES) == [20] * len(MEASURES)
        assert await connection.fetchval(ROWS_READ, "usage_days") - before < TENANTS


async def test_many_totals_planned_while_there_was_no_usage_read_their_own_rows(database):
    many = MEASURES * 5
    async with database.connection() as connection:
        await connection.execute("VACUUM ANALYZE usage_days")
        for _ in range(7):
            await leases.used(connection, many)
    async with database.transaction() as connection:
        await connection.execute(
            "INSERT INTO usage_days SELECT 'org-' || n, date '2031-05-01', 'web', 'logs',"
            f" 'accepted', '', 1, 1, 1, now() FROM generate_series(1, {TENANTS}) n"
        )
        before = await connection.fetchval(ROWS_READ, "usage_days")
        assert await leases.used(connection, many) == [1] * len(many)
        assert await connection.fetchval(ROWS_READ, "usage_days") - before < TENANTS


async def test_leases_planned_while_there_were_none_read_their_own_rows(database):
    async def renew():
        async with database.transaction() as connection:
            before = await connection.fetchval(ROWS_READ, "leases")
            await leases.lock(connection, [m.account.organization_id for m in MEASURES])
            standings = await leases.standings(connection, MEASURES, "a")
            await leases.save(connection, "a", [Lease(m.account, 0, True) for m in MEASURES])
            return standings, await connection.fetchval(ROWS_READ, "leases") - before

    async with database.connection() as connection:
        await connection.execute("VACUUM ANALYZE leases")
    # PostgreSQL keeps a statement's plan from its sixth run on.
    for _ in range(7):
        await renew()
    async with database.connection() as connection:
        await connection.execute(
            "INSERT INTO workers VALUES ('a', '', 0, now(), now()), ('b', '', 0, now(), now());"
            " INSERT INTO leases SELECT 'org-' || n, '', 'quota', '2031-05-01', id, 5"
            f" FROM workers, generate_series(1, {TENANTS}) n"
        )
    standings, rows_read = await renew()
    assert standings == [Standing(0, 5)] * len(MEASURES)
    assert rows_read < TENANTS


async def test_stored_bytes_series_and_cost_are_summed_exactly(database):
    now = datetime(2031, 5, 10, 12, tzinfo=UTC).timestamp()
    expected = {
        ("", "storage.max_bytes"): 1110,
        ("web", "storage.max_bytes"): 110,
        ("", "metrics.max_series_daily"): 7,
        ("", "hardcap.metrics_monthly"): 12,
        ("", "budget.monthly"): 111 * 920_000_001 + 3 * 10**12 * 10**9 + 12 * 4 * 10**14,
        ("", "budget.yearly"): 10_111 * 920_000_001 + 3 * 10**12 * 10**9 + 12 * 4 * 10**14,
    }
    async with database.connection() as connection:
        await connection.execute(
            """
            INSERT INTO organizations (id, name, retention_days) VALUES ('acme', '', 2);
            INSERT INTO tariffs (organization_id, project_id, terms, logs_per_byte,
                                 traces_per_byte, per_series)
            VALUES ('acme', 'web', '{}', 0.920000001e-9, 1e-9, 0.0004);
            INSERT INTO usage_days
            SELECT 'acme', day::date, project, signal, outcome, '', 1, 1, bytes, now(), tariff
            FROM (VALUES ('2031-05-07', 'web', 'logs', 'accepted', 1, 1),
                         ('2031-05-08', 'web', 'logs', 'accepted', 10, 1),
                         ('2031-05-11', 'web', 'logs', 'accepted', 100, 1),
                         ('2031-05-10', 'free', 'logs', 'accepted', 1000, 0),
                         ('2031-04-30', 'web', 'logs', 'accepted', 10000, 1),
                         ('2031-05-10', 'web', 'logs', 'rejected', 5, 1),
                         ('2031-05-10', 'web', 'metrics', 'accepted', 5, 1),
                         ('2031-05-10', 'web', 'traces', 'accepted', 3e12, 1)
            ) AS u (day, project, signal, outcome, bytes, tariff);
            INSERT INTO series_days
            VALUES ('acme', '2031-05-09', 'web', 1, 5), ('acme', '2031-05-10', 'web', 1, 7)
            """
        )
        measures = [measure(Entitlement("acme", *scope, None), now) for scope in expected]
        assert await leases.used(connection, measures) == list(expected.values())
