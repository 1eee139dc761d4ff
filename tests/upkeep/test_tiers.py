import asyncio
import csv
import random
from datetime import date, timedelta
from pathlib import Path

import pytest

from tests.harness.waiting import eventually
from tests.upkeep.books import NOW, batch, own, refused
from tidegate.control import archives, replay, retention
from tidegate.control.archives import ArchiveQuery, ArchiveSelection
from tidegate.control.replay import Selection
from tidegate.settings.schema import Retention
from tidegate.upkeep import tiers
from tidegate.upkeep.step import Step, months_before
from tidegate.upkeep.steps import ARCHIVES, STEPS
from tidegate.upkeep.summaries import SUMMARIES
from tidegate_storage import ledger
from tidegate_storage.errors import NotFound, StorageError

HOUR = 1 / 24
OWN_STEPS = (*tiers.REQUESTS, *tiers.LEDGER)


async def audited(books, pattern):
    query = "SELECT action, outcome FROM audit_log WHERE action LIKE $1 ORDER BY id"
    return await books.sql(query, pattern)


async def test_each_age_has_its_tier_and_a_dry_run_changes_nothing(books):
    await books.flush(*(batch(age) for age in (1, 34, 36, 36 + HOUR, 89, 91, 380, 420, 760, 900)))
    tables = ("requests", "request_folds", "ledger", "ledger_days", "ledger_archive")
    due = own(await retention.due(books.plane, NOW))
    assert due == {
        "requests.by_month": 5,
        "requests.by_quarter": 3,
        "requests.archive": 1,
        "ledger.by_day": 8,
        "ledger.archive": 2,
    }
    assert await books.rows(*tables) == [10, 0, 10, 0, 0]

    assert await books.age() == due
    assert await books.rows(*tables) == [5, 4, 2, 5, 2]
    assert [(e.tier, e.period) for e in (await books.log()).entries[5:]] == [
        ("month", date(2031, 2, 1)),
        ("month", date(2030, 5, 1)),
        ("quarter", date(2030, 1, 1)),
        ("quarter", date(2029, 4, 1)),
        ("archive", date(2028, 10, 1)),
    ]
    assert await books.age() == {}
    await books.assert_totals()
    started, finished = ("retention.started", "success"), ("retention.finished", "success")
    assert await audited(books, "retention.%") == [started, finished, finished]


async def test_a_dry_run_counts_the_events_that_purged_deliveries_would_free(books):
    await books.sql("INSERT INTO webhooks VALUES ('w', NULL, '', true, '', '{}', true, NULL, '')")
    for due_at in (None, NOW):
        await books.sql(
            "WITH e AS (INSERT INTO outbox (time, name, type, data) VALUES ($1, '', '', '{}')"
            " RETURNING id) INSERT INTO deliveries (webhook_id, event_id, created_at, due_at)"
            " SELECT 'w', id, $1, $2 FROM e",
            NOW - timedelta(days=31),
            due_at,
        )
    due = await retention.due(books.plane, NOW)
    assert {s.step: s.rows for s in due.steps if s.rows} == {
        "deliveries.purge": 1,
        "outbox.purge": 1,
    }
    assert (await retention.run(books.plane, NOW)).steps == due.steps


async def test_past_30_days_only_the_newest_rows_stay_detailed(books):
    await books.flush(*(batch(n / 100) for n in range(38)), *(batch(31 + n) for n in range(6)))
    await books.flush(*(batch(n / 100, organization="beta") for n in range(45)))
    assert (await retention.due(books.plane, NOW)).steps[0].rows == 4
    assert (await books.age())["requests.by_month"] == 4
    assert await books.rows("requests") == [40 + 45]


async def test_a_folded_day_counts_at_its_first_batch_so_ranges_still_add_up(books):
    await books.flush(batch(40 + 2 * HOUR, 1), batch(40 - 2 * HOUR, 10))
    cuts = [NOW - timedelta(days=40, hours=hours) for hours in (30, 3, 0, -30)]

    async def parts():
        async with books.plane.database.connection() as connection:
            ranges = [("acme", "", *cuts[n : n + 2]) for n in range(3)]
            return [
                [sum(t.events for t in await read(connection, *one)) for one in ranges]
                for read in (ledger.totals, ledger.label_totals)
            ]

    assert await parts() == [[0, 1, 10], [0, 3, 30]]
    for days in (0, 800):
        await books.age(days)
        assert await parts() == [[0, 11, 0], [0, 33, 0]]


async def test_archives_are_read_and_exported_by_organization_and_range(books, monkeypatch):
    monkeypatch.setattr(archives, "_EXPORT_PAGE", 2)
    await books.flush(*(batch(1000 + n, key_id=key) for n in range(3) for key in ("=k", "l")))
    await books.flush(batch(1000, organization="beta"))
    await books.age()
    await books.flush(batch(1000, 4, key_id="l", service="late"))
    await books.age()

    page = await archives.page(books.plane, "ledger", ArchiveQuery("acme", "2028-08-23", offset=1))
    assert (page.total, len(page.entries)) == (2, 1)
    assert page.entries[0] == {
        "day": date(2028, 8, 23),
        "projectId": "web",
        "keyId": "l",
        "signal": "logs",
        "outcome": "accepted",
        "reason": "",
        "tariff": 900,
        "batches": 2,
        "events": 7,
        "bytes": 707,
        "services": {"api": 3, "late": 4},
        "levels": {"info": 7},
    }
    (quarter,) = (await archives.page(books.plane, "requests", ArchiveQuery("acme"))).entries
    assert (quarter["count"], quarter["cost"], quarter["latencyMs"]) == (7, "0.00000204424", 1.5)

    table = await archives.export(books.plane, "ledger", ArchiveSelection("acme"))
    text = b"".join([chunk async for chunk in table.chunks()]).decode()
    assert [(r["day"][-2:], r["keyId"]) for r in csv.DictReader(text.splitlines())] == [
        (day, key) for day in ("21", "22", "23") for key in ("'=k", "l")
    ]
    with pytest.raises(NotFound, match="ledger, requests"):
        await archives.page(books.plane, "tokens", ArchiveQuery("acme"))


async def test_a_step_that_fails_loses_nothing_and_holds_up_no_other(books, monkeypatch):
    first = retention.STEPS[0]

    async def fail_after_moving(connection, horizon, limit):
        await first.advance(connection, horizon, limit)
        await connection.execute("SELECT 1 / 0")

    broken = Step(first.name, first.horizon, first.count, fail_after_moving)
    monkeypatch.setattr(retention, "STEPS", [broken, *retention.STEPS[1:]])
    await books.flush(batch(100))
    with pytest.raises(StorageError, match=r"requests\.by_month: division by zero"):
        await books.age()
    assert await books.rows("requests", "ledger_days") == [1, 1]
    assert (await audited(books, "retention.finished"))[0][1] == "failure"
    assert await books.sql("SELECT failures FROM jobs WHERE name = 'retention'") == [(1,)]
    await books.assert_totals()


def some_entries(chance):
    for _ in range(chance.randint(1, 30)):
        age = chance.choice((0, 0, 0, 33, 95, 400, 800)) + chance.random() * 3
        shared = {
            "organization": chance.choice(("acme", "acme", "beta")),
            "key_id": chance.choice(("k1", "k2")),
            "protocol": chance.choice(("json", "otlp")),
            "tariff": chance.choice((0, 900)),
        }
        if chance.random() < 0.2:
            yield refused(age, **shared)
            continue
        yield batch(age, chance.randint(1, 9), service=chance.choice(("a", "b")), **shared)
        if chance.random() < 0.2:
            yield refused(age, batches=0, status=200, outcome="dropped", **shared)
        if chance.random() < 0.1:
            yield batch(age, -1, batches=0, status=0, **shared)


DAMAGE = (
    "DELETE FROM usage_days",
    "DELETE FROM label_days WHERE label = 'service'",
    "UPDATE usage_days SET events = events + 7 WHERE outcome = 'accepted'",
    "UPDATE label_days SET value = value || md5(ctid::text || events) WHERE label = 'level'",
)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.soak) for n in range(1, 9))]
)
async def test_any_order_of_ingest_fold_archive_and_replay_keeps_every_total(
    books, monkeypatch, seed
):
    monkeypatch.setattr(retention, "_ROWS", 7)
    chance, plane = random.Random(seed), books.plane
    for _ in range(60):
        action = chance.choice(("ingest", "ingest", "step", "step", "step", "damage"))
        if action == "ingest":
            await books.flush(*some_entries(chance), room=chance.choice((-1000, 0, 5, 100)))
        elif action == "step":
            # One transaction of one step is all that a killed run leaves done.
            step, as_of = (
                chance.choice(OWN_STEPS),
                NOW + timedelta(chance.choice((0, 900))),
            )
            async with plane.database.transaction() as connection:
                horizon = step.horizon(plane.settings.retention, as_of)
                await step.advance(connection, horizon, chance.randint(1, 40))
        else:
            await books.sql(chance.choice(DAMAGE))
            await replay.replay(plane, Selection())
        await books.assert_totals(chance.choice(("acme", "beta")))
    for days in (0, 2000):
        due = own(await retention.due(plane, NOW + timedelta(days)))
        assert await books.age(days) == due
    assert await books.rows("requests", "request_folds", "ledger", "ledger_days") == [0] * 4
    assert (await replay.verify(plane, Selection())).differences == []
    for organization in ("acme", "beta"):
        await books.assert_totals(organization)


@pytest.mark.parametrize("flushes", [15, pytest.param(500, marks=pytest.mark.soak)])
async def test_flushes_steps_and_repairs_at_once_neither_deadlock_nor_lose_anything(books, flushes):
    plane = books.plane

    async def flush(seed):
        chance = random.Random(seed)
        for _ in range(flushes):
            await books.flush(*some_entries(chance), room=5)

    async def age():
        await books.age(900)

    async def repair():
        await books.sql(
            "DELETE FROM usage_days WHERE ctid = ANY (ARRAY("
            "SELECT ctid FROM usage_days FOR UPDATE SKIP LOCKED))"
        )
        await replay.replay(plane, Selection())

    async def meanwhile(work):
        while not flushing.done():
            await work()

    flushing = asyncio.gather(flush(1), flush(2))
    await asyncio.gather(flushing, *map(meanwhile, (age, repair, repair)))
    await books.assert_totals("acme")
    await books.assert_totals("beta")


def test_table_sizes_are_metrics_and_the_api_runs_retention(node):
    def shown():
        samples = {(s.name, *s.labels.values()): s.value for s in node.samples()}
        assert samples.get(("tidegate_table_bytes", "ledger"), 0) > 0
        assert ("tidegate_table_rows", "audit_log") in samples

    eventually(shown)
    assert node.api("POST", "/api/v1/admin/retention/run")["dryRun"] is False
    assert node.api("GET", "/api/v1/admin/retention")["steps"][0]["step"] == "requests.by_month"


def test_the_manual_has_every_step_archive_and_summary():
    page = (Path(__file__).parents[2] / "docs/retention.md").read_text()
    names = [*(entry.name for entry in (*STEPS, *SUMMARIES)), *ARCHIVES]
    assert [name for name in names if f"`{name}`" not in page] == []


def test_tiers_out_of_order_are_refused():
    with pytest.raises(ValueError, match="ledger_detailed_days cannot be more than ledger_archive"):
        Retention(ledger_detailed_days=800)


def test_months_before_stops_at_the_end_of_a_short_month():
    assert months_before(NOW.replace(day=31), 15).date() == date(2030, 2, 28)
