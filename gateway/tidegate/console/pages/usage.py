"""An organization's limits, and what it has sent."""

from datetime import date, timedelta
from typing import Final

from tidegate.console import charts, snippets, wording
from tidegate.console.charts import Layer
from tidegate.console.forms import Form
from tidegate.console.visit import ORGANIZATION, Page, View, Visit
from tidegate.control import standing, stored, tenants, usage, usage_export
from tidegate.control.access import Role
from tidegate.control.export import Csv
from tidegate.control.plane import now
from tidegate.control.shapes import Invalid, TenantQuery, moment
from tidegate.control.usage import Breakdown, BreakdownQuery, UsageQuery
from tidegate.control.usage_export import ExportQuery
from tidegate.entitlements.quotas import SERIES_METER

page = Page("usage", Role.VIEWER, ORGANIZATION)
limits = Page("usage", Role.VIEWER, f"{ORGANIZATION}/limits")
export = Page("usage", Role.VIEWER, f"{ORGANIZATION}/usage.csv")

_LONGEST_RANGE: Final = 366
_MOST_RANKED: Final = 10
_DAY: Final = timedelta(days=1)
_NOUNS: Final = {"logs": "Log events", "traces": "Spans", "metrics": "Data points"}


@page.view
async def show(visit: Visit) -> View:
    plane, id, filters = visit.plane, visit.organization_id, visit.filters
    values = await _limits(visit) | {
        "projects": (await tenants.projects(plane, id)).projects,
        "presets": _presets(now().date()),
        "span": None,
        "report": None,
    }
    with filters.noting():
        values["span"] = first, last = _days(filters)
        query = filters.parse(BreakdownQuery, "projectId", "signal", **_scope(visit))
        values["report"] = await _report(visit, query, first, last)
    return View("usage.html", values)


@limits.view
async def show_limits(visit: Visit) -> View:
    """What the page's script refreshes. Unlike the reports, reading it is not audited."""
    return View("limits.html", await _limits(visit))


@export.view
async def download(visit: Visit) -> Csv:
    query = visit.filters.parse(ExportQuery, "projectId", "signal", "groupBy", **_scope(visit))
    return await usage_export.export(visit.plane, query)


async def _limits(visit: Visit) -> dict[str, object]:
    tenant = TenantQuery(visit.organization_id)
    with visit.filters.noting():
        tenant = visit.filters.parse(TenantQuery, "projectId", organizationId=visit.organization_id)
    plane, id = visit.plane, visit.organization_id
    counts, meters = await standing.besides_ingest(plane, id)
    return {
        "standings": [*await standing.of(plane, tenant), *counts],
        "meters": meters,
        "has_sent": await standing.has_sent(plane, id),
        "snippet": snippets.snippet("curl", visit.ingest_url, "$KEY"),
    }


async def _report(
    visit: Visit, query: BreakdownQuery, first: date, last: date
) -> dict[str, object]:
    found = await usage.breakdown(visit.plane, query)
    days = found.by_day
    events = {d.bucket: (d.accepted_events, d.rejected_events, d.dropped_events) for d in days}
    sizes = {d.bucket: (d.accepted_bytes, d.rejected_bytes, d.dropped_bytes) for d in days}
    report: dict[str, object] = {
        "breakdown": found,
        "noun": _NOUNS[query.signal],
        "events": charts.outcomes(first, last, events),
        "volume": charts.outcomes(first, last, sizes, in_bytes=True),
        "reasons": [r for r in found.by_reason if r.signal == query.signal],
        "rankings": _rankings(found, query.signal),
        "storage": None,
        "series": None,
    }
    if query.signal == "logs":
        storage = await stored.report(visit.plane, query)
        levels = {s.bucket: s.quantity for s in storage.series}
        # Today's snapshot may be hours old, or not taken yet.
        if first <= (today := now().date()) <= last:
            levels[today] = storage.current
        layer = Layer("Stored", "main", levels)
        report["stored"] = storage.current
        report["storage"] = charts.by_day(first, last, [layer], wording.size, wording.size)
    elif query.signal == "metrics":
        tenant = query.organization_id, query.project_id
        asked = UsageQuery(*tenant, query.start, query.end, "day", SERIES_METER)
        series = {u.bucket: u.quantity for u in await usage.usage(visit.plane, asked) if u.bucket}
        layer = Layer("Series", "main", series)
        report["series"] = charts.by_day(first, last, [layer], wording.count, wording.brief)
    return report


def _rankings(found: Breakdown, signal: str) -> dict[str, list[tuple[str, int, str]]]:
    """Each row is a name, its events, and its volume if that is known."""
    every = {
        "By project": [(p.project_name, p.events, p.bytes) for p in found.by_project],
        "By key": [(k.key_name or k.key_id[:8], k.events, k.bytes) for k in found.by_key],
        "By service": [(v.value, v.count, 0) for v in found.by_service],
        "By level": [(v.value, v.count, 0) for v in found.by_level],
    }
    if signal != "logs" and not found.by_level:
        del every["By level"]
    for rows in every.values():
        rows.sort(key=lambda row: row[1], reverse=True)
        if len(rest := rows[_MOST_RANKED - 1 :]) > 1:
            rows[-len(rest) :] = [("All others", sum(r[1] for r in rest), sum(r[2] for r in rest))]
    return {
        heading: [(name, events, wording.size(n) if n else "") for name, events, n in rows]
        for heading, rows in every.items()
    }


def _presets(today: date) -> dict[str, tuple[str, date, date]]:
    month = today.replace(day=1)
    return {
        "7d": ("7 days", today - 6 * _DAY, today),
        "30d": ("30 days", today - 29 * _DAY, today),
        "month": ("This month", month, today),
        "last-month": ("Last month", (month - _DAY).replace(day=1), month - _DAY),
    }


def _days(filters: Form) -> tuple[date, date]:
    """The first and the last, as people mean a range of dates."""
    presets = _presets(now().date())
    _, first, last = presets.get(filters["range"], presets["30d"])
    if end := moment("to", filters["to"] or None):
        first, last = max(date(1970, 1, 1), end.date() - (last - first)), end.date()
    if start := moment("from", filters["from"] or None):
        first = start.date()
    if first > last:
        raise Invalid("from: Expected a day that is not after the last")
    if (last - first).days >= _LONGEST_RANGE:
        raise Invalid(f"from: Expected a range of at most {_LONGEST_RANGE} days")
    return first, last


def _scope(visit: Visit) -> dict[str, str]:
    first, last = _days(visit.filters)
    return {"organizationId": visit.organization_id, "from": str(first), "to": str(last + _DAY)}
