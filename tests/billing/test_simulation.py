"""Recorded usage, replayed under a proposal."""

from datetime import date

from tidegate.control import simulation
from tidegate_storage import ledger_tiers

GB = 10**9
DAILY_CAP = {"product": "logs", "period": "day", "amount": 5 * GB}


async def record(books):
    """9 GB of logs on 1 April and 4 on the 2nd, at 1 a GB, and 2 GB of traces that are free."""
    books.go_to("2030-04-01")
    await books.budget(prices={"logs.ingest": "1"}, onDemandMultiplier="2")
    await books.project("shop")
    for at, gb, signal, project in [
        ("01T08:00:10", 3, "logs", "web"),
        ("01T09:00:00", 2, "logs", "shop"),
        ("01T14:37:20", 4, "logs", "web"),
        ("01T15:00:00", 2, "traces", "web"),
        ("02T10:05:00", 4, "logs", "web"),
    ]:
        books.go_to(f"2030-04-{at}")
        await books.send(gb, signal, project)


async def simulate(books, status=200, **proposal):
    return await books.call("POST", "quota/simulate", proposal, status)


def crossings(found):
    return [(c["capability"], c["at"][5:16], c["until"][5:10], c["bytes"] / GB) for c in found]


async def test_caps_say_when_they_would_block_how_much_and_at_what_cost(books):
    await record(books)
    await books.send(1, outcome="rejected", reason="capability.ingestion.max_bytes_daily.exceeded")
    soft = await simulate(books, caps=[DAILY_CAP | {"projectId": "web"}])
    assert crossings(soft["blocks"]) == [("softcap.logs_daily", "04-01T14:37", "04-02", 2)]
    assert (soft["resolution"], soft["firstBlockedAt"]) == ("minute", "2030-04-01T14:37:00Z")
    assert soft["replayed"] == {"events": 15_000, "bytes": 15 * GB, "series": 0}
    assert soft["refused"] == {"events": 2000, "bytes": 2 * GB, "series": 0}
    assert (soft["cost"]["spent"], soft["charged"]["spent"]) == ("11.00", "13.00")
    assert soft["eventsRefusedThen"] == 1000

    hard = await simulate(books, caps=[DAILY_CAP])
    assert (hard["blocks"], hard["firstBlockedAt"]) == ([], None)
    assert crossings(hard["overages"]) == [("hardcap.logs_daily", "04-01T14:37", "04-02", 4)]
    assert hard["cost"] == {"currency": "USD", "spent": "17.00", "onDemand": "8.00"}
    blocked = await simulate(books, caps=[DAILY_CAP], blockAtHardCap=True)
    assert (blocked["blocks"], blocked["cost"]["spent"]) == (hard["overages"], "9.00")

    budget = {"amount": 3, "period": "month", "prices": {"logs.ingest": 0.3}}
    spent = await simulate(books, budget=budget, blockAtBudget=True)
    assert crossings(spent["blocks"]) == [("budget.monthly", "04-02T10:05", "05-01", 3)]
    assert spent["cost"]["spent"] == "3.00"
    assert await books.bill("spent", "budget") == ("13.00", "1000.00")


async def test_a_range_starts_with_what_its_month_had_used_and_says_its_grain(books, monkeypatch):
    await record(books)
    limit = {"capability": "ingestion.max_events_monthly", "limitValue": 8000, "gracePercent": 25}
    proposal = {"limits": [limit], "from": "2030-04-02"}
    found = await simulate(books, **proposal)
    assert crossings(found["blocks"]) == [(limit["capability"], "04-02T10:05", "05-01", 3)]
    assert found["cost"]["spent"] == "1.00"

    monkeypatch.setattr(simulation, "_MOST_STEPS", 4)
    coarse = await simulate(books, limits=[limit])
    assert (coarse["resolution"], coarse["firstBlockedAt"]) == ("day", "2030-04-02T00:00:00Z")
    assert coarse["refused"] == found["refused"]

    monkeypatch.setattr(simulation, "_MOST_STEPS", 100)
    async with books.database.transaction() as connection:
        await ledger_tiers.fold_rows(connection, date(2030, 4, 2), 100)
    mixed = await simulate(books, caps=[DAILY_CAP | {"amount": 3 * GB}], blockAtHardCap=True)
    assert (mixed["resolution"], mixed["dailyThrough"]) == ("minute", "2030-04-01")
    assert [(b["at"][5:16], b["resolution"], b["bytes"]) for b in mixed["blocks"]] == [
        ("04-01T00:00", "day", 6 * GB),
        ("04-02T10:05", "minute", GB),
    ]
    assert mixed["charged"]["spent"] == "13.00"


async def test_a_plan_brings_its_quotas_and_prices(books):
    await record(books)
    entitlements = [
        {"capability": "ingestion.max_bytes_daily", "limitValue": 5 * GB},
        {"capability": "storage.max_bytes", "limitValue": GB},
    ]
    budget = {
        "amount": 2,
        "period": "month",
        "onDemandMultiplier": 3,
        "prices": {"logs.index": 0.3},
    }
    plan = {"id": "team", "entitlements": entitlements, "budget": budget}
    assert (await books.client.post("/api/v1/admin/plans", json=plan)).status == 201
    found = await simulate(books, planId="team")
    assert crossings(found["blocks"]) == [("ingestion.max_bytes_daily", "04-01T14:37", "04-02", 4)]
    assert found["cost"] == {"currency": "USD", "spent": "4.10", "onDemand": "2.10"}
    assert found["notSimulated"] == ["storage.max_bytes"]
    assert (await simulate(books, 400, planId="none"))["error"].startswith("planId: ")

    token = await books.call("POST", "/tokens", {"name": "ours", "role": "admin"}, 201)
    books.client.session.headers["Authorization"] = f"Bearer {token['token']}"
    await simulate(books, 403, planId="team")
    await simulate(books, caps=[DAILY_CAP])


async def test_series_are_replayed_by_the_day_with_or_without_prices(books):
    await books.send(1, "metrics")
    await books.series(700)
    cap = {"product": "metrics", "period": "day", "amount": 500, "projectId": "web"}
    found = await simulate(books, caps=[cap])
    assert (found["refused"]["series"], found["cost"]) == (200, None)
    assert [block["resolution"] for block in found["blocks"]] == ["day"]
    await books.budget()
    assert (await simulate(books, caps=[cap]))["cost"]["spent"] == "0.20"

    for name, proposal in [
        ("caps[0].projectId", {"caps": [cap | {"projectId": "nobody"}]}),
        ("caps[0].amount", {"caps": [cap | {"amount": -1}]}),
        (
            "limits[0].capability",
            {"limits": [{"capability": "storage.max_bytes", "limitValue": 1}]},
        ),
        ("budget.amount", {"budget": {"amount": -1, "period": "year", "prices": {}}}),
        ("from", {"from": "2030-04-05", "to": "2030-04-01"}),
        ("from", {"from": "2020-01-01"}),
        ("from", {"from": "2031-01-01"}),
    ]:
        assert (await simulate(books, 400, **proposal))["error"].startswith(f"{name}: ")
