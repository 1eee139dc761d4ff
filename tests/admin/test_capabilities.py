import asyncio
from collections import Counter

import pytest

from tidegate.control.capability_use import uses
from tidegate.control.entitlements import spelled
from tidegate.control.shapes import Invalid

ORG = "/api/v1/admin/organizations/acme"
WEB = f"{ORG}/projects/web"
ACME = {"organizationId": "acme"}
LOGTIDE = {
    "boolean": "auth.sso detection.advanced audit.enabled isolation.dedicated",
    "limit": "alerts.max_rules notifications.max_channels apikeys.max audit.retention_days"
    " sigma.max_active_rules dashboards.max_custom",
    "quota": "ingestion.max_bytes_monthly ingestion.max_events_monthly storage.max_bytes"
    " tracing.max_spans_monthly",
}


async def put(client, capability, where=ORG, status=200, **fields):
    change = {"capability": capability, **fields}
    reply = await client.put(f"{where}/entitlements", json={"entitlements": [change]})
    assert reply.status == status, await reply.text()
    return await reply.json()


async def value(client, capability, where=ORG):
    found = await (await client.get(f"{where}/entitlements")).json()
    shown = found["entitlements"][capability]
    return shown.get("enabled", shown.get("limit")), found["sources"][capability]


async def verdict(reply):
    return reply.status, (await reply.json()).get("code")


async def check(client, capability, **fields):
    body = ACME | {"capability": capability} | fields
    return await verdict(await client.post("/api/v1/capabilities/check", json=body))


async def test_logtides_fourteen_are_permissive_until_set(client):
    found = (await (await client.get("/api/v1/capabilities", params=ACME)).json())["capabilities"]
    for kind, names in LOGTIDE.items():
        default = {"enabled": True} if kind == "boolean" else {"limit": None}
        assert [found[name] for name in names.split()] == [{"kind": kind} | default] * len(
            names.split()
        )


async def test_a_value_comes_from_the_default_the_plan_the_organization_or_the_project(
    client, database
):
    name = "dashboards.max_custom"
    assert await value(client, name, WEB) == (None, "default")
    async with database.connection() as connection:
        await connection.execute(
            "INSERT INTO plans (id, name) VALUES ('pro', 'Pro');"
            f"INSERT INTO plan_entitlements VALUES ('pro', '{name}', NULL, 5, 'enforce', 0);"
            "UPDATE organizations SET plan_id = 'pro'"
        )
    assert await value(client, name, WEB) == (5, "plan")
    await put(client, name, limitValue=None)
    assert await value(client, name, WEB) == (None, "organization")
    await put(client, name, WEB, limitValue=0)
    assert await value(client, name, WEB) == (0, "project")
    assert await value(client, name) == (None, "organization")
    for where in (WEB, ORG):
        await put(client, name, where, inherit=True)
    assert await value(client, name, WEB) == (5, "plan")


async def test_a_change_of_the_wrong_kind_names_its_field(client):
    for name, where, fields, field in [
        ("auth.sso", ORG, {"limitValue": 1}, "limitValue"),
        ("auth.sso", ORG, {}, "enabled"),
        ("apikeys.max", ORG, {"enabled": True}, "enabled"),
        ("apikeys.max", ORG, {"limitValue": 1, "mode": "shadow"}, "mode"),
        ("apikeys.max", ORG, {"limitValue": 1, "inherit": True}, "limitValue"),
        ("apikeys.max", ORG, {"limitValue": 0.5}, "limitValue"),
        ("apikey.max", ORG, {"limitValue": 1}, "capability"),
        ("projects.max", WEB, {"limitValue": 1}, "capability"),
    ]:
        error = await put(client, name, where, 400, **fields)
        assert error["error"].startswith(f"entitlements[0].{field}: ")


async def test_static_limits_hold_under_concurrent_requests(client):
    await put(client, "projects.max", limitValue=3)
    await put(client, "apikeys.max", limitValue=4)
    await put(client, "apikeys.max", WEB, limitValue=3)

    async def flood(path, body):
        replies = await asyncio.gather(*(client.post(path, json=body(n)) for n in range(12)))
        return Counter([await verdict(reply) for reply in replies])

    made = await flood(f"{ORG}/projects", lambda n: {"id": f"p{n}"})
    assert made == {(201, None): 2, (403, "capability.projects.max.limit_reached"): 10}
    full = (403, "capability.apikeys.max.limit_reached")
    assert await flood(f"{WEB}/keys", lambda _: {}) == {(201, None): 3, full: 9}
    other = (await (await client.get(f"{ORG}/projects")).json())["projects"][0]["id"]
    assert await flood(f"{ORG}/projects/{other}/keys", lambda _: {}) == {(201, None): 1, full: 11}
    assert await check(client, "apikeys.max", projectId=other) == full

    keys = (await (await client.get(f"{WEB}/keys")).json())["keys"]
    await client.delete(f"/api/v1/admin/keys/{keys[0]['id']}")
    assert await check(client, "apikeys.max") == (200, None)
    assert (await client.post(f"{WEB}/keys", json={})).status == 201


async def test_an_application_asks_and_gets_the_same_refusals(client):
    await put(client, "auth.sso", enabled=False)
    await put(client, "auth.sso", WEB, enabled=True)
    await put(client, "sigma.max_active_rules", limitValue=10)
    await put(client, "tracing.max_spans_daily", limitValue=100, gracePercent=10)
    reached = (403, "capability.sigma.max_active_rules.limit_reached")
    for name, fields, expected in [
        ("auth.sso", {}, (403, "capability.auth.sso.denied")),
        ("auth.sso", {"projectId": "web"}, (200, None)),
        ("detection.advanced", {}, (200, None)),
        ("sigma.max_active_rules", {"current": 9}, (200, None)),
        ("sigma.max_active_rules", {"current": 10}, reached),
        ("sigma.max_active_rules", {"current": 5, "adding": 6, "projectId": "web"}, reached),
        ("dashboards.max_custom", {"current": 2**62}, (200, None)),
        ("tracing.max_spans_daily", {"adding": 110}, (200, None)),
        (
            "tracing.max_spans_daily",
            {"adding": 111, "projectId": "web"},
            (429, "capability.tracing.max_spans_daily.exceeded"),
        ),
        ("nothing", {}, (400, "request.invalid")),
    ]:
        assert await check(client, name, **fields) == expected, (name, fields)


async def test_the_use_of_one_capability_is_as_in_the_list_of_all(client, database):
    await client.post("/api/v1/admin/capabilities", json={"name": "credits"})
    for name in ("credits", "ingestion.max_events_daily"):
        await put(client, name, limitValue=15, gracePercent=10)
    async with database.connection() as connection:
        every = {use.capability: use for use in await uses(connection, "acme", "")}
        for name, use in every.items():
            assert await uses(connection, "acme", "", name) == [use]
    assert (every["credits"].cap, every["ingestion.max_events_daily"].cap) == (16.5, 16)


async def test_with_audit_off_the_log_cannot_be_read_and_is_still_written(client):
    await put(client, "audit.enabled", enabled=False)
    await client.post(f"{ORG}/projects", json={"id": "unseen"})
    for path in ("/api/v1/audit-log", "/api/v1/audit-log/export"):
        denied = await client.get(path, params=ACME)
        assert await verdict(denied) == (403, "capability.audit.enabled.denied")
    await put(client, "audit.enabled", enabled=True)
    assert "unseen" in await (await client.get("/api/v1/audit-log", params=ACME)).text()


async def test_a_meter_is_defined_once_and_its_threshold_is_an_entitlement(client):
    async def define(**fields):
        return (await client.post("/api/v1/admin/capabilities", json=fields)).status

    assert await define(name="gpu.hours", kind="quota", resetPeriod="MONTH") == 201
    assert [await define(name=name) for name in ("gpu.hours", "apikeys.max")] == [409, 409]
    assert await define(name="seats", aggregation="LATEST", resetPeriod="DAY") == 400
    await put(client, "gpu.hours", limitValue=0.3)
    assert await value(client, "gpu.hours") == (0.3, "organization")


def test_what_people_type():
    assert spelled("storage.max_bytes", " 50 GB ")["limitValue"] == 50 * 10**9
    assert spelled("apikeys.max", "")["limitValue"] is None
    assert spelled("auth.sso", "Off")["enabled"] is False
    assert spelled("gpu.hours", "0.25")["limitValue"] == 0.25
    for name, text in [("apikeys.max", "5GB"), ("auth.sso", "5"), ("gpu.hours", "-1")]:
        with pytest.raises(Invalid, match=name):
            spelled(name, text)
