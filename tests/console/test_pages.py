"""What the pages show, and to whom."""

import asyncio
import re

from tidegate.console.pages import every_page
from tidegate.control import (
    audit_log,
    budgets,
    entitlements,
    meters,
    overview,
    plans,
    reported,
    subscriptions,
    tenants,
    tokens,
    webhooks,
)
from tidegate.control.access import Role
from tidegate.control.audit_log import AuditQuery
from tidegate.control.entitlements import EntitlementChange, EntitlementChanges
from tidegate.control.shapes import parse
from tidegate.control.tenants import NewKey, NewTenant

ACME = "/console/organizations/acme"
CAP = "ingestion.max_events_monthly"
MARKUP = '"><b id=outside>'


async def limit(plane, value, organization="acme", name=CAP, **terms):
    change = EntitlementChange(name, limit_value=value, **terms)
    await entitlements.set_entitlements(plane, organization, "", EntitlementChanges([change]))


async def furnish(plane, meter):
    """Gives acme one of everything, named with markup, and gives the address of every page."""
    await tenants.create_organization(plane, NewTenant("odd", MARKUP))
    await tenants.create_project(plane, "acme", NewTenant("odd", MARKUP))
    await tenants.create_key(plane, "acme", "web", NewKey(MARKUP))
    await tokens.create(plane, "acme", tokens.NewToken("viewer", MARKUP))
    terms = {"amount": "10", "period": "month", "prices": {"logs.ingest": "1"}}
    await plans.put(plane, "pro", plans.PlanTerms(MARKUP, budget=parse(terms, budgets.BudgetTerms)))
    await subscriptions.subscribe(plane, "acme", subscriptions.Choice(MARKUP, plan_id="pro"))
    await meters.define(plane, meters.NewMeter("seats", description=MARKUP))
    report = reported.Report(3, metadata={MARKUP: MARKUP})
    await reported.report(plane, reported.MeterPath("acme", "seats"), report)
    await limit(plane, 100)
    await meter(5, service=MARKUP)
    await meter(5, outcome="rejected", reason=MARKUP)
    # No courier runs here, so nothing is ever sent to it.
    new = webhooks.NewWebhook("http://127.0.0.1:9/hook", MARKUP)
    own, operators = [await webhooks.create(plane, id, new) for id in ("acme", None)]
    await webhooks.send_test(plane, own.id)
    return {
        "/console" + path.format(organizationId="acme", id=hook.id): page.role
        for page in every_page()
        for path in page.paths
        for hook in [own if "organizationId" in path else operators]
    }


async def test_every_page_keeps_outside_text_as_text_under_a_strict_policy(operator, plane, meter):
    seen = set()
    for path in await furnish(plane, meter):
        page = await operator.open(path, headers={"User-Agent": MARKUP})
        assert (page.status, page.headers["Cache-Control"]) == (200, "no-store"), path
        if path.endswith(".csv"):
            continue
        assert "unsafe" not in page.headers["Content-Security-Policy"]
        ids = [attributes["id"] for _, attributes in page.elements if "id" in attributes]
        assert "outside" not in ids, path
        assert len(ids) == len(set(ids)), path
        for tag, attributes in page.elements:
            assert tag != "style"
            assert tag != "script" or attributes["src"].startswith("/console/static/")
            assert not [name for name in attributes if re.fullmatch("style|on.*", name)]
        seen |= {path.rpartition("/")[2]} if MARKUP in page.text else set()
    assert seen >= {"console", "acme", "keys", "tokens", "audit", "webhooks", "budget", "trail"}


async def test_each_role_sees_its_own_pages_and_controls(visitor, operator, plane, meter):
    paths = await furnish(plane, meter)
    offered = {}
    for role in ("viewer", "admin"):
        reader, offered[role] = await visitor(role), set()
        assert (await reader.open("/")).url.path == ACME
        for path, least in paths.items():
            allowed = path == "/console" or (path.startswith(ACME) and Role[role.upper()] >= least)
            page = await reader.open(path)
            assert page.status == (200 if allowed else 403), (role, path)
            offered[role] |= {name.partition(":")[0] for name in page.forms}
            for link in (a["href"] for tag, a in page.elements if tag == "a"):
                assert Role[role.upper()] >= paths.get(link, 0) or link == "/console", link
            for other in ("rival", "nobody") if path.startswith(ACME) else ():
                assert (await reader.open(path.replace("acme", other))).status == 403
    assert offered["viewer"] == {""}
    assert offered["admin"] >= {"create-key", "revoke-key", "caps", "blocking", "create-webhook"}
    assert not offered["admin"] & {"entitlements", "top-up", "retention", "budget", "subscribe"}

    # A form that is not offered is refused all the same.
    page = await reader.open(f"{ACME}/keys")
    rivals = await tenants.create_key(plane, "rival", "web", NewKey())
    assert (await reader.send(page, "", {"do": f"revoke-key:{rivals.id}"})).status == 403
    typed = {"do": "entitlements", f"was:{CAP}": "100", CAP: ""}
    assert (await reader.submit(f"{ACME}/entitlements", "", typed)).status == 403


async def test_a_bar_changes_its_colour_and_its_words(noon, operator, plane, meter):
    async def bar():
        (found,) = (await operator.open(f"{ACME}/limits")).bars
        return found

    page = await operator.open(ACME)
    assert (page.bars, "Unlimited" in page.text, "Send the first log" in page.text) == ([], 1, 1)
    await limit(plane, 1000)
    await meter(799)
    assert await bar() == ("green", "79%, OK")
    await meter(1)
    assert await bar() == ("amber", "80%, Near limit")
    await meter(201, outcome="rejected", reason=f"capability.{CAP}.exceeded")
    assert await bar() == ("red", "80%, Blocked")
    await limit(plane, 1001)
    assert await bar() == ("green", "79%, OK")
    await limit(plane, 400, mode="shadow")
    assert await bar() == ("red", "200%, Over limit")
    await limit(plane, None)
    await limit(plane, 1, name="projects.max")
    assert await bar() == ("red", "100%, At limit")


async def test_the_overview_is_sorted_searched_and_paged(noon, operator, plane, meter, monkeypatch):
    async def listed(query=""):
        page = await operator.open(f"/console{query}")
        return re.findall(r'<td><a class="name" href="/console/organizations/(\w+)"', page.html)

    monkeypatch.setattr("tidegate.control.overview.PAGE", 2)
    assert "Send the first log" in (await operator.open("/console")).text
    await tenants.create_organization(plane, NewTenant("zeta", "Last Of All"))
    for organization, used in (("rival", 600), ("zeta", 900)):
        await limit(plane, 1000, organization)
        await meter(used, organization)
    await meter(60, outcome="rejected", reason="policy.no")
    page = await operator.open("/console")
    assert await listed() == ["zeta", "rival"]
    assert re.search(r"Accepted 50 events/s.* Refused 2\.0 events/s", page.text)
    assert "Acme policy.no 60 events" in page.text
    assert "Send the first log" not in page.text
    assert await listed("?page=2") == ["acme"]
    assert await listed("?search=of+all") == await listed("?search=ZET") == ["zeta"]
    assert await listed("?search=%25") == []


async def test_the_overview_counts_meters_and_unreadable_batches(noon, operator, plane, meter):
    await meters.define(plane, meters.NewMeter("seats"))
    await limit(plane, 10, "rival", "seats")
    await reported.report(plane, reported.MeterPath("rival", "seats"), reported.Report(9))
    await meter(0, outcome="rejected", reason="request.malformed")
    page = await operator.open("/console")
    assert page.bars == [("amber", "90%, Near limit")]
    assert re.search(
        r"Near a limit 1 .* Rival rival seats reported 90% .* Acme acme No limit", page.text
    )
    assert "Acme request.malformed 1 batch" in page.text
    assert "request.malformed Refused 1 " in (await operator.open(ACME)).text


async def test_refreshing_writes_no_audit_record(operator, plane, meter):
    async def records():
        found = await audit_log.search(plane, AuditQuery(limit=200))
        return [(e.id, e.count) for e in found.entries if e.actor_type == "user"]

    pages = [await operator.open(path) for path in await furnish(plane, meter)]
    live = {a["data-live"] for page in pages for _, a in page.elements if "data-live" in a}
    before = await records()
    assert {(await operator.open(address)).status for address in live} == {200}
    assert len(live) >= 4
    assert await records() == before


async def test_usage_and_requests_follow_their_filters(noon, operator, meter):
    await meter(1234)
    page = await operator.open(f"{ACME}?range=7d")
    days = [a["aria-label"] for _, a in page.elements if a.get("class") == "column"]
    assert (len(days), days[6].partition(", ")[2]) == (15, "Accepted 1,234")
    assert days[-1].endswith("Stored 123 kB")
    assert "Accepted 0 log events" in (await operator.open(f"{ACME}?range=last-month")).text
    assert "Accepted 0 spans" in (await operator.open(f"{ACME}?signal=traces")).text
    assert ",web,logs,accepted,,1,1234,123400" in (await operator.open(f"{ACME}/usage.csv")).html
    assert "Aggregated 1 sent" in (await operator.open(f"{ACME}/requests?size=10")).text

    page = await operator.open(f"{ACME}?from=2026-02-02&to=2026-02-01")
    assert (page.status, list(page.errors)) == (400, ["from"])
    assert 'value="2026-02-02"' in page.html


async def test_a_bad_address_is_answered_with_a_page(operator, plane, meter):
    paths = await furnish(plane, meter)
    names = "page size cursor search from to after projectId period currency status signal"
    for value in ("%00", "-1", "9" * 30, "1970-01-01", "9998-12-31", "8999"):
        query = "&".join(f"{name}={value}" for name in names.split())
        for path in paths:
            assert (await operator.open(f"{path}?{query}")).status < 500, (path, value)
    for query in ("?to=1970-01-01", "?from=9998-12-31&to=9998-12-31", "/budget?period=2000"):
        assert (await operator.open(ACME + query)).status < 500, query
    for path in ("nowhere", "organizations/a%00", "organizations/none/keys", "static/app.py"):
        page = await operator.open(f"/console/{path}")
        assert (page.status, "Not found" in page.text) == (404, True)


async def test_a_slow_ranking_is_renewed_once_while_pages_have_the_last(plane, monkeypatch):
    monkeypatch.setattr(overview, "_SLOW_SECONDS", -1)
    monkeypatch.setattr(overview, "_LONGEST_KEPT_SECONDS", 0)
    runs, may_finish = [], asyncio.Event()

    async def work(_):
        runs.append(len(runs) + 1)
        await may_finish.wait()
        may_finish.clear()
        return runs[-1]

    kept = overview._Kept(work)
    may_finish.set()
    assert [await kept.get(plane) for _ in range(4)] == [1] * 4
    monkeypatch.setattr(overview, "_OLDEST_SECONDS", 0)
    may_finish.set()
    assert (await kept.get(plane), runs) == (2, [1, 2])
