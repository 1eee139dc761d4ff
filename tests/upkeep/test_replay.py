import asyncio
import json
from functools import partial

import pytest

from tests.harness.flood import Flood
from tests.harness.node import EVENT_CAP
from tests.harness.postgres import sql
from tests.harness.waiting import eventually, settles_on
from tests.upkeep.books import batch, refused
from tidegate.cli import app
from tidegate.control import replay
from tidegate.control.replay import Selection
from tidegate.control.shapes import Invalid
from tidegate_storage.errors import NotFound

VERIFIED = "SELECT succeeded_at IS NOT NULL FROM jobs WHERE name = 'verify'"


async def differences(books, **selection):
    verdict = await replay.verify(books.plane, Selection(**selection))
    return [replay.describe(difference) for difference in verdict.differences]


async def test_damaged_and_emptied_sums_are_named_and_rebuilt_in_every_tier(books):
    await books.flush(batch(), batch(events=4, service="db"), refused(), batch(40))
    for days_on in (None, 100, 1000):
        if days_on:
            await books.age(days_on)
        assert await differences(books) == []
        await books.sql("UPDATE usage_days SET events = 99 WHERE day = '2031-04-10'")
        await books.sql("UPDATE label_days SET value = 'bd' WHERE value = 'db'")
        label = "label_days: acme 2031-05-20 project=web signal=logs label=service"
        assert await differences(books) == [
            "usage_days: acme 2031-04-10 project=web signal=logs outcome=accepted tariff=900:"
            " expected batches=1 events=3 bytes=303, found batches=1 events=99 bytes=303",
            f"{label} value=bd: expected events=0 bytes=0, found events=4 bytes=0",
            f"{label} value=db: expected events=4 bytes=0, found events=0 bytes=0",
        ]
        assert (await replay.replay(books.plane, Selection())).repaired_rows == 3
        assert await books.rows("usage_days", "label_days") == [3, 7]
        await books.assert_totals()

        await books.sql("TRUNCATE usage_days, label_days")
        assert len(await differences(books)) == 10
        await replay.replay(books.plane, Selection())
        await books.assert_totals()


async def test_a_replay_keeps_to_its_organization_and_period(books):
    await books.flush(*(batch(age, organization=o) for age in (0, 20) for o in ("acme", "beta")))
    await books.sql("DELETE FROM usage_days")
    await replay.replay(books.plane, Selection("beta", "2031-04"))
    assert await books.sql("SELECT organization_id, day::text FROM usage_days") == [
        ("beta", "2031-04-30")
    ]
    periods = ("2031", "2031-04", "2031-05-20", "2030")
    assert [len(await differences(books, period=period)) for period in periods] == [3, 1, 2, 0]
    for period in ("", "2031-13", "31", "9999", "9999-12-31", "May 2031"):
        with pytest.raises(Invalid, match="period"):
            await differences(books, period=period)
    with pytest.raises(NotFound):
        await differences(books, organization_id="nobody")


async def test_differences_past_those_listed_are_repaired_too(books, monkeypatch):
    monkeypatch.setattr(replay, "_MOST_DIFFERENCES", 2)
    await books.flush(*(batch(age, organization=o) for age in range(3) for o in ("acme", "beta")))
    await books.sql("DELETE FROM usage_days")
    done = await replay.replay(books.plane, Selection())
    assert (len(done.differences), done.truncated, done.repaired_rows) == (2, True, 6)


async def test_a_large_ledger_is_compared_in_slices_that_miss_no_day(books, monkeypatch):
    await books.flush(*(batch(age) for age in (0, 0.1, 0.2, 1, 2, 3, 100, 1000)))
    await books.age()
    await books.sql("UPDATE usage_days SET day = day + 5000")
    whole = await differences(books)
    monkeypatch.setattr(replay, "_ROWS_AT_ONCE", 1)
    slices = await replay._slices(books.plane, await replay._scope(books.plane, Selection()))
    assert [str(end) for _, end in slices] == ["2031-05-19", "2031-05-21", "9999-01-01"]
    assert whole
    assert await differences(books) == whole
    await replay.replay(books.plane, Selection())
    await books.assert_totals()


async def test_the_job_repairs_audits_and_raises_one_event_however_many_run(books):
    await books.flush(batch())
    await books.sql("UPDATE usage_days SET bytes = 1")
    await asyncio.gather(*(replay.JOB.run(books.plane) for _ in range(3)))
    await books.assert_totals()
    ((organization, data),) = await books.sql(
        "SELECT organization_id, data FROM outbox WHERE name = 'USAGE_REPAIRED'"
    )
    assert (organization, json.loads(data)["example"]["found"]) == (
        "acme",
        "batches=1 events=3 bytes=1",
    )
    assert await books.rows("audit_log WHERE action = 'usage.repaired'") == [1]


async def test_the_commands_say_what_differs_and_exit_by_it(books, database_url, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            app([*arguments, "--database-url", database_url])
        return exit.value.code, capsys.readouterr().out

    command = partial(asyncio.to_thread, run)

    await books.flush(batch())
    await books.sql("UPDATE usage_days SET events = 5")
    code, said = await command("usage", "verify", "acme")
    assert (code, "usage_days: acme 2031-05-20" in said, "events=5" in said) == (1, True, True)
    code, said = await command("usage", "replay", "--organization", "acme", "--period", "2031-05")
    assert (code, "Rows repaired: 1." in said) == (0, True)
    code, said = await command("retention", "run", "--as-of", "2040-01-01", "--json")
    assert (code, {"step": "ledger.archive", "rows": 1} in json.loads(said)["steps"]) == (0, True)
    await books.assert_totals()


def test_a_tenant_that_a_wrong_sum_blocked_is_let_through_after_a_replay(tenant):
    node, own = tenant.node, f"organization_id = '{tenant.organization}'"
    # The job's first run must not be the one to repair it.
    settles_on(lambda: sql(node.database_url, VERIFIED), [(True,)])
    tenant.send(3)
    tenant.assert_metered(3)
    sql(node.database_url, f"UPDATE usage_days SET events = 1000 WHERE {own}")
    tenant.limit(EVENT_CAP, 10)
    assert tenant.send(7).status_code == 429
    node.api("POST", "/api/v1/admin/usage/replay", {"organizationId": tenant.organization})
    eventually(lambda: tenant.send(7).status_code == 200, 90)
    assert tenant.send(1).status_code == 429


@pytest.mark.soak
def test_a_cap_holds_to_the_event_through_replays_and_folds_under_load(new_node):
    node = new_node(workers=2).start()
    tenant = node.tenant(limits={EVENT_CAP: 20_000})
    with Flood([tenant], [node], sizes=(1, 5)) as flood:
        while not flood.statuses[429]:
            sql(node.database_url, "DELETE FROM label_days WHERE label = 'key'")
            node.api("POST", "/api/v1/admin/usage/replay", {})
            assert node.cli("retention", "run", "--as-of", "2100-01-01").returncode == 0
        flood.until(429, 500)
    node.api("POST", "/api/v1/admin/usage/replay", {})
    assert 19_995 < len(flood.acknowledged) <= 20_000
    tenant.assert_metered(len(flood.acknowledged))
    assert node.cli("usage", "verify").returncode == 0
