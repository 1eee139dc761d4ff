import csv
import uuid
from datetime import date, datetime
from typing import get_args

import pytest

from tidegate.control.usage_export import Grouping
from tidegate_storage import gauges, ledger
from tidegate_storage.rows import UsageEntry

EVENTS = "logs.ingested.events"

# Powers of ten, so that a sum shows which entries are in it.
MOMENTS = {
    "2031-01-31T23:59:59.9999998Z": 1,
    "2031-02-01T00:00:00Z": 10,
    "2031-02-01T12:00:00Z": 100,
    "2031-02-02T06:00:00Z": 1000,
    "2031-02-03T00:00:00Z": 10_000,
    "2031-02-03T18:00:00Z": 100_000,
}


def entry(moment, events, project="web", signal="logs", outcome="accepted"):
    time = datetime.fromisoformat(moment).timestamp() + (8e-7 if "9998" in moment else 0)
    labels = ({"api": events}, {"info": events})
    return UsageEntry(
        time, "acme", project, "k", signal, outcome, "", 1, events, 2 * events, *labels
    )


@pytest.fixture(autouse=True)
async def usage(client, database):
    entries = [entry(*pair) for pair in MOMENTS.items()]
    entries.append(entry("2031-02-02T06:00:00Z", 7, "jobs", "traces"))
    entries.append(entry("2031-02-02T06:00:00Z", 5, outcome="rejected"))
    async with database.connection() as connection:
        applied = [await ledger.apply(connection, "worker", n, entries, []) for n in (2, 2, 1)]
    assert applied == [True, False, False]


async def ask(client, path, start, end=None, **query):
    query |= {"organizationId": "acme"} | {k: v for k, v in (("from", start), ("to", end)) if v}
    return await (await client.get(f"/api/v1/{path}", params=query)).json()


async def test_a_range_is_half_open_and_exact_within_a_day(client):
    for start, end, expected in [
        ("2031-01-01", "2031-02-01", 1),
        ("2031-02-01", None, 111_110),
        (None, "2031-03-01", 111_110),
        ("2031-02-01T00:00:01Z", "2031-02-03T18:00:00Z", 11_100),
        ("2031-02-01T06:00:00Z", "2031-02-02T07:00:00Z", 1100),
        ("2031-02-01T13:00:00+01:00", "2031-02-01T12:00:01Z", 100),
        ("2031-02-01T13:00:00 01:00", "2031-02-03", 1100),
    ]:
        rows = (await ask(client, "usage", start, end, type=EVENTS))["usage"]
        assert rows == [{"type": EVENTS, "project_id": None, "quantity": expected}], (start, end)
        breakdown = (await ask(client, "usage/breakdown", start, end))["breakdown"]
        assert breakdown["byService"] == [{"value": "api", "count": expected}]


async def test_usage_is_grouped_by_day_or_by_project(client):
    by_day = (await ask(client, "usage", "2031-01-01", groupBy="day", type=EVENTS))["usage"]
    assert {row["bucket"]: row["quantity"] for row in by_day} == {
        "2031-01-31": 1,
        "2031-02-01": 110,
        "2031-02-02": 1000,
        "2031-02-03": 110_000,
    }
    by_project = (await ask(client, "usage", "2031-02-02", "2031-02-03", groupBy="project"))[
        "usage"
    ]
    assert [tuple(row.values()) for row in by_project] == [
        ("spans.ingested", "jobs", 7),
        ("spans.ingested.bytes", "jobs", 14),
        ("logs.ingested.bytes", "web", 2000),
        (EVENTS, "web", 1000),
    ]


async def record(database, *entries):
    async with database.connection() as connection:
        assert await ledger.apply(connection, uuid.uuid4().hex, 1, entries, [])


async def table(client, start, **query):
    query |= {"organizationId": "acme", "from": start}
    reply = await client.get("/api/v1/usage/export", params=query)
    assert reply.content_type == "text/csv"
    return list(csv.reader((await reply.text()).splitlines()))


async def test_the_daily_series_has_what_was_refused_and_no_holes(client, database):
    await record(database, entry("2031-02-05T01:00:00Z", 3, outcome="dropped"))
    days = (await ask(client, "usage/breakdown", "2031-02-02"))["breakdown"]["byDay"]
    assert [tuple(day.values()) for day in days] == [
        ("2031-02-02", 1000, 2000, 5, 10, 0, 0),
        ("2031-02-03", 110_000, 220_000, 0, 0, 0, 0),
        ("2031-02-04", 0, 0, 0, 0, 0, 0),
        ("2031-02-05", 0, 0, 0, 0, 3, 6),
    ]


async def test_every_grouping_exports_and_no_service_becomes_a_formula(client, database):
    many = entry("2031-02-09T00:00:00Z", 30)
    many.services = {f"={n:02d}": 1 for n in range(30)}
    await record(database, many)
    assert (await table(client, "2031-02-09", groupBy="service"))[1:] == [
        [f"'={n:02d}", "1"] for n in range(30)
    ]
    assert await table(client, "2031-02-09") == [
        ["day", "projectId", "signal", "outcome", "reason", "batches", "events", "bytes"],
        ["2031-02-09", "web", "logs", "accepted", "", "1", "30", "60"],
    ]
    await snapshot(database, "2031-02-09")
    for by in get_args(Grouping):
        columns, *rows = await table(client, "2031-02-01", groupBy=by)
        assert {len(row) for row in rows} == {len(columns)}, by


async def snapshot(database, day):
    async with database.connection() as connection:
        await gauges.snapshot(connection, ["acme"], date.fromisoformat(day))


async def test_snapshots_follow_retention_and_count_late_usage_once(client, database):
    await client.put("/api/v1/admin/organizations/acme/retention", json={"retentionDays": 3})
    await snapshot(database, "2031-02-03")
    await snapshot(database, "2031-02-04")
    await record(database, entry("2031-02-03T01:00:00Z", 2_000_000, "jobs"))
    for day in ("05", "05", "06", "07", "08"):
        await snapshot(database, f"2031-02-{day}")

    series = (await ask(client, "usage/storage", "2031-02-01"))["series"]
    assert {day["bucket"][-2:]: day["quantity"] // 2 for day in series} == {
        "03": 111_111,
        "04": 111_110,
        "05": 2_111_000,
        "06": 2_110_000,
        "07": 0,
    }
    last = await ask(
        client, "usage", "2031-02-01", "2031-02-06", type="storage.snapshot", groupBy="project"
    )
    assert {row["project_id"]: row["quantity"] for row in last["usage"]} == {
        "jobs": 4_000_000,
        "web": 222_000,
    }


async def test_unique_series_are_reported_by_day_and_summed_over_days(client, database):
    async with database.connection() as connection:
        await connection.execute(
            "INSERT INTO series_days VALUES ('acme', '2031-02-01', 'web', 1, 5),"
            " ('acme', '2031-02-01', 'web', 2, 1), ('acme', '2031-02-02', 'web', 2, 30)"
        )
    meter = {"type": "metrics.cardinality"}
    days = await ask(client, "usage", "2031-02-01T12:00:00Z", groupBy="day", **meter)
    assert [row["quantity"] for row in days["usage"]] == [6, 30]
    first = await ask(client, "usage", "2031-02-01", "2031-02-02", **meter)
    assert [row["quantity"] for row in first["usage"]] == [6]
    by_type = (await ask(client, "usage/breakdown", "2031-02-01"))["breakdown"]["byType"]
    assert meter | {"quantity": 36} in by_type
