"""Gates, limits and quotas, with their top-ups, and retention."""

import re
from typing import Final, NamedTuple

from tidegate.console import wording
from tidegate.console.forms import Form
from tidegate.console.visit import ORGANIZATION, Page, View, Visit
from tidegate.control import entitlements, meters, retention_terms, tenants, top_ups
from tidegate.control.access import Role
from tidegate.control.entitlements import EntitlementChange, EntitlementChanges, Gate, Limit, Quota
from tidegate.control.retention_terms import RetentionChange
from tidegate.control.shapes import Invalid, TenantQuery, parse
from tidegate.control.top_ups import NewTopUp
from tidegate.entitlements.capabilities import BUILT_IN, Capability
from tidegate.entitlements.quotas import QUOTAS

page = Page("entitlements", Role.VIEWER, f"{ORGANIZATION}/entitlements")

_GROUPS: Final = {"quota": "Ingest quotas", "limit": "Limits", "boolean": "Gates"}
_METERS: Final = "Reported meters"
# The fields beside a quota's own, whose names start with these, and what they are in a change.
_EXTRAS: Final = {"mode:": "mode", "grace:": "gracePercent"}


class Row(NamedTuple):
    capability: Capability
    value: Gate | Limit | Quota
    source: str


@page.view
async def show(visit: Visit) -> View:
    plane, id, tenant = visit.plane, visit.organization_id, _tenant(visit)
    found = await entitlements.of(plane, tenant)
    groups: dict[str, list[Row]] = {_GROUPS["quota"]: [], _METERS: []}
    for d in (await meters.definitions(plane)).capabilities:
        capability = BUILT_IN.get(d.name) or Capability(d.name, d.kind, d.description, "", False)
        if d.name in found.entitlements and (capability.per_project or not tenant.project_id):
            row = Row(capability, found.entitlements[d.name], found.sources[d.name])
            groups.setdefault(_GROUPS[d.kind] if d.name in BUILT_IN else _METERS, []).append(row)
    limited = {
        name: value
        for name, value in found.entitlements.items()
        if name in QUOTAS and isinstance(value, Quota) and value.limit is not None
    }
    values = {
        "groups": {name: rows for name, rows in groups.items() if rows},
        "own": "project" if tenant.project_id else "organization",
        "projects": (await tenants.projects(plane, id)).projects,
        "limited": [(name, wording.title(name)) for name in limited],
        "top_ups": [(t, QUOTAS[n].unit) for n, quota in limited.items() for t in quota.top_ups],
        "retention": await retention_terms.of(plane, id),
    }
    return View("entitlements.html", values)


@page.action("entitlements", "Entitlements saved.")
async def save(visit: Visit, form: Form) -> None:
    shown = [name[4:] for name in form.values if re.fullmatch(r"was:[^:]+", name)]
    changes = []
    for name in shown:
        if any(form.changed(prefix + name) for prefix in ("", *_EXTRAS)):
            with form.checking(name):
                changes.append(_change(form, name))
    form.require_valid()
    try:
        if changes:
            wanted = EntitlementChanges(changes)
            await entitlements.set_entitlements(visit.plane, *_tenant(visit).ids, wanted)
    except Invalid as error:
        place = re.match(r"entitlements\[(\d+)\]", str(error))
        form.refuse(str(error), changes[int(place[1])].capability if place else "")
        form.require_valid()


def _change(form: Form, name: str) -> EntitlementChange:
    is_gate = name in BUILT_IN and BUILT_IN[name].kind == "boolean"
    # A box that is not ticked is not sent.
    change = entitlements.spelled(name, form[name] or ("off" if is_gate else ""))
    for prefix, field in _EXTRAS.items():
        if prefix + name in form.values and "inherit" not in change:
            with form.checking(prefix + name):
                given = {"capability": name, field: form[prefix + name].rstrip("% ") or "0"}
                extra = parse(given, EntitlementChange, from_text=True)
                change[field] = extra.mode if field == "mode" else extra.grace_percent
    return parse(change, EntitlementChange)


@page.action("inherit", "The value is inherited again.")
async def inherit(visit: Visit, form: Form) -> None:
    changes = EntitlementChanges([EntitlementChange(form.id, inherit=True)])
    await entitlements.set_entitlements(visit.plane, *_tenant(visit).ids, changes)


@page.action("top-up", "Top-up added.", field="capability", once=True)
async def top_up(visit: Visit, form: Form) -> None:
    quota = top_ups.require_quota("capability", form["capability"])
    if (amount := form.quantity("amount", in_bytes=quota.in_bytes)) is None:
        raise Invalid("amount: Fill this in")
    new = form.parse(NewTopUp, "capability", "expiresAt", amount=amount)
    await top_ups.top_up(visit.plane, *_tenant(visit).ids, new)


@page.action("revoke-top-up", "Top-up revoked.")
async def revoke_top_up(visit: Visit, form: Form) -> None:
    await top_ups.revoke_top_up(visit.plane, form.id)


@page.action("retention", "Retention saved.", field="auditRetentionDays")
async def save_retention(visit: Visit, form: Form) -> None:
    if not form["retentionDays"]:
        raise Invalid("retentionDays: Fill this in")
    audit_days = form["auditRetentionDays"] or None
    wanted = form.parse(RetentionChange, "retentionDays", auditRetentionDays=audit_days)
    await retention_terms.update(visit.plane, visit.organization_id, wanted)


def _tenant(visit: Visit) -> TenantQuery:
    return visit.filters.parse(TenantQuery, "projectId", organizationId=visit.organization_id)
