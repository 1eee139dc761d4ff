"""Alerts for ingest quotas."""

import asyncio
import itertools
import json
import time

import pytest
from kaitencloud.webhooks import UnknownWebhookEvent, parse_event

from tests.events.calls import ACME, ADMIN, alerts, call, limit
from tests.harness.node import EVENT_CAP
from tests.harness.waiting import settles_on
from tidegate.control.alerts import _look, watch
from tidegate_storage import caps, ledger
from tidegate_storage.errors import Unavailable
from tidegate_storage.rows import UsageEntry

WEB = f"{ACME}/projects/web"
OVER = f"capability.{EVENT_CAP}.exceeded"


@pytest.fixture
def flush(database, clock):
    sequence = itertools.count(1)

    async def one(events, outcome="accepted", reason=""):
        batch = ("logs", outcome, reason, 1, events, events * 10, {}, {})
        entry = UsageEntry(time.time(), "acme", "web", "key", *batch)
        async with database.connection() as connection:
            await ledger.apply(connection, "worker", next(sequence), [entry], [])

    return one


@pytest.fixture
def news(client, plane):
    """What two nodes, looking at once, announce: (project, percent), or "over"."""
    seen = []

    async def look():
        await asyncio.gather(watch(plane), watch(plane))
        new = (await alerts(client))[len(seen) :]
        seen.extend(new)
        assert not any(isinstance(parse_event(event), UnknownWebhookEvent) for event in new)
        return [(e["data"]["projectId"], e["data"].get("percent", "over")) for e in new]

    return look


async def test_each_threshold_fires_once_in_a_window(client, clock, flush, news):
    await limit(client, EVENT_CAP, 100, gracePercent=10)
    await call(client, "POST", f"{ACME}/alert-rules", {"percent": 50, "capability": EVENT_CAP})
    await call(client, "POST", f"{ACME}/alert-rules", {"percent": 10, "projectId": "web"})
    for events, percents in [
        (49, []),
        (1, [50]),
        (29, []),
        (21, [80, 100]),
        (1, ["over"]),
        (9, []),
    ]:
        await flush(events)
        assert await news() == [(None, percent) for percent in percents]
    await flush(1, "rejected", OVER)
    assert await news() == []

    clock("2090-07-31T23:59:59")
    await flush(50)
    clock("2090-08-01T00:00:01")
    assert await news() == [(None, 50)]
    assert (await alerts(client))[-1]["data"]["currentPeriodEnd"] == "2090-08-01T00:00:00Z"


async def test_a_refusal_fires_for_the_limit_that_made_it_and_not_for_a_raised_one(
    client, flush, news
):
    await limit(client, EVENT_CAP, 1000)
    await limit(client, EVENT_CAP, 100, WEB)
    await flush(60)
    await flush(60, "dropped", OVER)
    assert await news() == [("web", 100)]
    assert (await alerts(client))[0]["data"]["refused"] is True

    await limit(client, EVENT_CAP, 200, WEB)
    assert await news() == []
    await flush(140)
    assert await news() == [("web", 80), ("web", 100)]


async def test_a_lowered_limit_and_a_cap_are_announced(client, database, flush, news):
    await flush(90)
    assert await news() == []
    async with database.connection() as connection:
        await connection.execute("UPDATE usage_days SET updated_at = now() - interval '1 hour'")
        await caps.put(connection, "acme", "web", [caps.Cap("web", "logs", "day", 900)])
    assert await news() == [], "an idle organization is not looked at"
    await limit(client, EVENT_CAP, 100)
    assert set(await news()) == {(None, 80), ("web", 80), ("web", 100)}
    (event,) = (await call(client, "GET", "/api/v1/events?name=cap.*"))["events"]
    assert (event["name"], event["data"]["blocks"]) == ("SOFT_CAP_REACHED", True)


async def test_looks_that_are_all_cut_short_still_come_to_everyone(
    client, clock, flush, plane, monkeypatch
):
    await call(client, "POST", f"{ADMIN}/organizations", {"id": "a-first"})
    await limit(client, EVENT_CAP, 100)
    await flush(80)

    async def look_and_fail(*arguments):
        await _look(*arguments)
        raise Unavailable("The database has gone.")

    monkeypatch.setattr("tidegate.control.alerts._ORGANIZATIONS_AT_ONCE", 1)
    monkeypatch.setattr("tidegate.control.alerts._look", look_and_fail)
    for second in range(5):
        clock(f"2090-06-15T12:00:0{second}")
        with pytest.raises(Unavailable):
            await watch(plane)
    assert [event["data"]["percent"] for event in await alerts(client)] == [80]


async def test_rules_are_checked_and_limited(client):
    rules = f"{ACME}/alert-rules"
    for field, value in [("percent", 0), ("capability", "projects.max"), ("projectId", "\0")]:
        assert (
            field in (await call(client, "POST", rules, {"percent": 5, field: value}, 400))["error"]
        )
    made = await call(client, "POST", rules, {"percent": 5})
    await call(client, "POST", rules, {"percent": 5}, 409)
    await limit(client, "alerts.max_rules", 1)
    refusal = await call(client, "POST", rules, {"percent": 6}, 403)
    assert refusal["code"] == "capability.alerts.max_rules.limit_reached"
    assert await call(client, "GET", rules) == {"rules": [made], "defaultPercents": [80, 100]}
    await call(client, "DELETE", f"{ADMIN}/alert-rules/{made['id']}")
    await call(client, "POST", rules, {"percent": 6})


def test_a_running_gateway_tells_an_endpoint_of_the_first_refusal(node, tenant, receiver):
    new = {"url": f"{receiver.url}/a", "events": ["INSTANCE_ENTITLEMENT_USAGE_REACHED"]}
    hook = node.api("POST", f"{tenant.path}/webhooks", new)
    tenant.limit(EVENT_CAP, 10)
    assert tenant.send(11).status_code == 429
    settles_on(lambda: len(receiver.requests["/a"]) > 0, True)
    node.api("DELETE", f"{ADMIN}/webhooks/{hook['id']}")
    usage = json.loads(receiver.requests["/a"][0][0])["data"]
    assert (usage["entitlementSlug"], usage["limit"]["value"]) == (EVENT_CAP, 10)
