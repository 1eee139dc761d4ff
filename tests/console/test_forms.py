"""Forms change what they say, keep what was typed, and show each error at its field."""

from tidegate.control import budgets, caps, entitlements, plans, tenants, tokens, webhooks
from tidegate.control.entitlements import EntitlementChange, EntitlementChanges
from tidegate.control.shapes import TenantQuery

ACME = "/console/organizations/acme"
TERMS, BUDGET = f"{ACME}/entitlements", f"{ACME}/budget"
BYTES, EVENTS = "ingestion.max_bytes_monthly", "ingestion.max_events_monthly"


async def set_here(plane, project=None):
    found = await entitlements.of(plane, TenantQuery("acme", project))
    layer = "project" if project else "organization"
    return {name: found.entitlements[name] for name, by in found.sources.items() if by == layer}


async def test_a_key_is_shown_once_and_a_reload_makes_no_other(visitor, plane):
    admin = await visitor("admin")
    page = await admin.open(f"{ACME}/keys")
    refused = await admin.send(page, "create-key", {"name": "x" * 201})
    assert refused.errors == {"name": "Expected at most 200 characters"}

    made = await admin.send(page, "create-key", {"name": "edge", "shipper": "vector"})
    assert (made.secret[:3], made.headers["Cache-Control"]) == ("tg_", "no-store")
    assert made.secret not in f"{made.url} {made.headers}"
    assert made.text.index("uri: http://127.0.0.1:4318/api/v1/ingest") < made.text.index("curl")

    again = await admin.send(page, "create-key", {"name": "edge", "shipper": "vector"})
    assert (again.secret, "sent already" in again.text) == (None, True)
    (key,) = (await tenants.keys_of(plane, TenantQuery("acme"))).keys
    assert "Key revoked" in (await admin.send(again, f"revoke-key:{key.id}")).text
    after = await admin.open(f"{ACME}/keys")
    assert ("Revoked" in after.text, "Key revoked" in after.text) == (True, False)


async def test_organizations_projects_and_tokens_are_made(operator, plane):
    page = await operator.submit("/console", "create-organization", {"id": "acme", "name": "Two"})
    assert (page.status, list(page.errors)) == (409, ["id"])
    assert page.forms["create-organization"]["name"] == "Two"
    page = await operator.send(page, "create-organization", {"id": "two"})
    assert (await operator.send(page, "create-project")).errors == {"id": "Fill this in"}
    assert "create-key" in (await operator.send(page, "create-project", {"id": "app"})).forms

    made = await operator.submit(f"{ACME}/tokens", "create-token", {"role": "admin"})
    (token,) = (await tokens.of(plane, "acme")).tokens
    assert (made.secret[:4], token.role) == ("tgo_", "admin")
    assert "Revoked" in (await operator.send(made, f"revoke-token:{token.id}")).text


async def test_entitlements_are_saved_together_or_not_at_all(operator, plane):
    typed = {BYTES: "50 GB", EVENTS: "5 GB", f"grace:{BYTES}": "lots", "auth.sso": None}
    page = await operator.submit(TERMS, "entitlements", typed)
    assert (page.status, set(page.errors)) == (400, {EVENTS, f"grace:{BYTES}"})
    assert await set_here(plane) == {}

    # Someone else's change, to a field that this form leaves as it was.
    other = EntitlementChanges([EntitlementChange("apikeys.max", limit_value=3)])
    await entitlements.set_entitlements(plane, "acme", "", other)
    page = await operator.send(page, "entitlements", {EVENTS: "10M", f"grace:{BYTES}": "5"})
    assert await set_here(plane) == {
        BYTES: entitlements.Quota(50 * 10**9, None, 5),
        EVENTS: entitlements.Quota(10**7),
        "auth.sso": entitlements.Gate(False),
        "apikeys.max": entitlements.Limit(3),
    }
    assert page.forms["entitlements"][BYTES] == "50 GB"

    page = await operator.send(page, "entitlements", {BYTES: ""})
    await operator.send(page, "", {"do": f"inherit:{EVENTS}"})
    found = await set_here(plane)
    assert (found[BYTES].limit, EVENTS in found) == (None, False)
    await operator.submit(f"{TERMS}?projectId=web", "entitlements", {EVENTS: "7"})
    assert await set_here(plane, "web") == {EVENTS: entitlements.Quota(7)}


async def test_top_ups_and_retention(noon, operator):
    page = await operator.submit(TERMS, "entitlements", {BYTES: "1GB"})
    assert list((await operator.send(page, "top-up", {"amount": "0"})).errors) == ["amount"]
    page = await operator.send(page, "top-up", {"amount": "2 GB"})
    assert ("+2 GB" in page.text, "of 3 GB" in (await operator.open(ACME)).text) == (True, True)
    (revoke,) = (name for name in page.forms if name.startswith("revoke-top-up"))
    assert "No top-ups" in (await operator.send(page, revoke)).text

    page = await operator.send(page, "retention", {"auditRetentionDays": "9999"})
    assert page.errors == {"auditRetentionDays": "Expected at most 3650"}
    page = await operator.send(page, "retention", {"retentionDays": "7", "auditRetentionDays": ""})
    assert (page.status, page.forms["retention"]["retentionDays"]) == (200, "7")


async def test_budgets_caps_and_plans(operator, plane):
    wrong = {"amount": "1,5", "currency": "euro", "onDemandMultiplier": "0", "logs.ingest": "cheap"}
    page = await operator.submit(BUDGET, "budget", wrong)
    assert set(page.errors) == set(wrong)
    right = dict(zip(wrong, ("1,012.50", "eur", "", "0.125"), strict=True))
    page = await operator.send(page, "budget", right)
    assert "Remaining €1,012.50" in page.text
    assert (await budgets.budget(plane, "acme")).prices == {"logs.ingest": "0.125"}

    page = await operator.send(page, "caps:", {"logs-month": "10 GB"})
    page = await operator.send(page, "caps:web", {"logs-month": "11 GB"})
    assert (page.status, page.forms["caps:web"]["logs-month"]) == (400, "11 GB")
    assert list(page.errors) == ["logs-month"]
    page = await operator.send(page, "caps:web", {"logs-month": "4 GB"})
    assert "leave 6 GB free" in page.text
    page = await operator.send(page, "blocking", {"atBudget": "on"})
    assert await caps.blocking(plane, "acme") == caps.Blocking(False, True)

    await plans.put(plane, "pro", plans.PlanTerms("Pro"))
    page = await operator.submit(BUDGET, "subscribe", {"paymentReference": "inv-1"})
    page = await operator.send(page, "cancel-subscription")
    assert ("Subscribed pro" in page.text, "Cancelled pro" in page.text) == (True, True)
    assert "budget" in (await operator.send(page, "delete-budget")).forms


async def test_a_webhook_is_added_tested_resent_and_deleted(operator, plane):
    # No courier runs here, so nothing is ever sent to it.
    typed = {"url": "http://127.0.0.1:9/hook", "events": "budget.*, nonsense"}
    page = await operator.submit(f"{ACME}/webhooks", "create-webhook", typed)
    assert list(page.errors) == ["events"]
    first = (await operator.send(page, "create-webhook", {"events": "budget.*"})).secret
    (hook,) = (await webhooks.of(plane, "acme")).webhooks
    assert (await operator.open(f"/console/organizations/rival/webhooks/{hook.id}")).status == 404

    page = await operator.submit(f"{ACME}/webhooks/{hook.id}", "test-webhook")
    (resend,) = (name for name in page.forms if name.startswith("resend:"))
    assert "Queued" in (await operator.send(page, resend)).text
    assert (await operator.send(page, "rotate-secret")).secret not in (None, first)
    page = await operator.send(page, "update-webhook", {"enabled": None, "name": "Chat"})
    assert list((await operator.send(page, "update-webhook", {"name": ""})).errors) == ["name"]
    assert ("Disabled" in page.text, "test-webhook" in page.forms) == (True, False)
    assert "No endpoints yet" in (await operator.send(page, "delete-webhook")).text
