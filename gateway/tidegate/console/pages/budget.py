"""What a period costs, the caps that hold it down, and the terms behind it."""

import re
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from typing import Final, get_args

from tidegate.billing import periods
from tidegate.console import charts, wording
from tidegate.console.charts import Chart, Layer
from tidegate.console.forms import WHOLE, Form
from tidegate.console.paging import Paging
from tidegate.console.visit import ORGANIZATION, Page, View, Visit
from tidegate.control import (
    billing,
    budgets,
    caps,
    plans,
    standing,
    subscription_history,
    subscriptions,
    tenants,
)
from tidegate.control.access import Role
from tidegate.control.billing_shapes import Bill, BillQuery
from tidegate.control.budgets import BudgetTerms
from tidegate.control.caps import BlockingChange, CapChange, CapChanges
from tidegate.control.export import Csv
from tidegate.control.plane import now
from tidegate.control.shapes import Refusal, TenantQuery, parse
from tidegate.control.standing import Standing
from tidegate_storage.caps import CapPeriod, Product
from tidegate_storage.errors import NotFound
from tidegate_storage.quota_names import cap_name
from tidegate_storage.terms import Period

page = Page("budget", Role.VIEWER, f"{ORGANIZATION}/budget")
statement = Page("budget", Role.VIEWER, f"{ORGANIZATION}/statement.csv")
history = Page("budget", Role.VIEWER, f"{ORGANIZATION}/subscriptions.csv")

_CAPS: Final = [
    (product, period) for product in get_args(Product) for period in get_args(CapPeriod)
]
# As the page shows a budget.
_GROUPED: Final = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_PRICES: Final = {
    "logs.ingest": ("Log ingest", "per GB"),
    "logs.index": ("Log indexing", "per GB"),
    "logs.hot_extra_day": ("Extra hot day", "per GB"),
    "logs.cold_day": ("Cold day", "per GB"),
    "traces": ("Traces", "per GB"),
    "security": ("Security add-on", "per GB"),
    "metrics.series": ("Metrics", "per 1,000 series a day"),
}


@page.view
async def show(visit: Visit) -> View:
    plane, id, terms = visit.plane, visit.organization_id, None
    bill = await billing.bill(plane, _query(visit))
    with suppress(NotFound):
        terms = await budgets.budget(plane, id)
    standings = await standing.of(plane, TenantQuery(id))
    kind: Period = "month" if "-" in bill.period else "year"
    values = {
        "bill": bill,
        "terms": terms,
        "today": now().date(),
        "drawn": _drawn(bill, standings),
        "chart": _chart(bill),
        "earlier": periods.name_of(kind, bill.period_start - timedelta(days=1)),
        "later": bill.period_end <= now().date() and periods.name_of(kind, bill.period_end),
        "caps": await caps.show(plane, id),
        "standings": {(s.project_id, s.capability): s for s in standings},
        "cap_name": cap_name,
        "cap_kinds": _CAPS,
        "prices": _PRICES,
        "projects": (await tenants.projects(plane, id)).projects,
    }
    return View("budget.html", values | await _subscription(visit))


async def _subscription(visit: Visit) -> dict[str, object]:
    plane, id, present = visit.plane, visit.organization_id, None
    with suppress(NotFound):
        present = await subscriptions.of(plane, id)
    paging = visit.filters.parse(Paging, "page", size=10)
    rows = subscription_history.Paging(paging.size, paging.offset)
    offered = (await plans.every(plane)).plans if visit.may("operator") else []
    return {
        "subscription": present,
        "paging": paging,
        "history": await subscription_history.page(plane, id, rows),
        "plans": [(plan.id, plan.name) for plan in offered],
    }


@history.view
async def download_history(visit: Visit) -> Csv:
    return await subscription_history.export(visit.plane, visit.organization_id)


@statement.view
async def download(visit: Visit) -> Csv:
    return await billing.statement(visit.plane, _query(visit))


@page.action("caps", "Caps saved.")
async def save_caps(visit: Visit, form: Form) -> None:
    """Those of the project that the form names, or else the hard caps."""
    ids = {"organizationId": visit.organization_id, "projectId": form.subject or None}
    changes, last = [], WHOLE
    for product, period in _CAPS:
        if form.changed(field := f"{product}-{period}"):
            last = field
            with form.checking(field):
                amount = form.quantity(field, in_bytes=product != "metrics")
                change = {"product": product, "period": period, "amount": amount}
                changes.append(parse(change, CapChange))
    form.require_valid()
    try:
        if changes:
            await caps.set_caps(visit.plane, *parse(ids, TenantQuery).ids, CapChanges(changes))
    except Refusal as error:
        if error.status == 409 and len(changes) == 1:
            form.refuse(str(error), last)
            form.require_valid()
        raise


@page.action("blocking", "Blocking saved.")
async def save_blocking(visit: Visit, form: Form) -> None:
    wanted = BlockingChange(bool(form["atHardCap"]), bool(form["atBudget"]))
    await caps.set_blocking(visit.plane, visit.organization_id, wanted)


@page.action("budget", "Budget saved. It applies from now on.")
async def save_budget(visit: Visit, form: Form) -> None:
    prices = {name: form[name] for name in _PRICES if form[name]}
    amount = form["amount"]
    typed = {
        "amount": amount.replace(",", "") if _GROUPED.fullmatch(amount) else amount,
        "period": form["period"],
        "currency": form["currency"].upper() or None,
        "onDemandMultiplier": form["onDemandMultiplier"] or "1",
    }
    # Each field alone first, so that all errors are shown at once.
    for field, value in (typed | prices).items():
        with form.checking(field):
            part = {"prices": {field: value}} if field in prices else {field: value}
            parse({"amount": "1", "period": "month", "prices": {}} | part, BudgetTerms)
    form.require_valid()
    terms = parse({**typed, "prices": prices}, BudgetTerms)
    await budgets.set_budget(visit.plane, visit.organization_id, terms)


@page.action("delete-budget", "Budget deleted. Usage has no price from now on.")
async def delete_budget(visit: Visit, _: Form) -> None:
    await budgets.remove_budget(visit.plane, visit.organization_id)


@page.action("subscribe", "Plan saved.", field="planId")
async def subscribe(visit: Visit, form: Form) -> None:
    choice = form.parse(subscriptions.Choice, "planId", "paymentReference")
    await subscriptions.subscribe(visit.plane, visit.organization_id, choice)


@page.action("cancel-subscription", "Subscription cancelled.")
async def cancel(visit: Visit, _: Form) -> None:
    await subscriptions.cancel(visit.plane, visit.organization_id)


def _query(visit: Visit) -> BillQuery:
    id = visit.organization_id
    return visit.filters.parse(BillQuery, "period", "currency", organizationId=id)


def _drawn(bill: Bill, standings: list[Standing]) -> Standing | None:
    if bill.budget is None:
        return None
    present = bill.period_start <= now().date() < bill.period_end
    blocked = present and any(s.blocked for s in standings if s.unit == "money")
    return Standing("", "", "money", Decimal(bill.list_cost), Decimal(bill.budget), blocked=blocked)


def _chart(bill: Bill) -> Chart:
    extra = {d.day: float(d.on_demand) for d in bill.by_day}
    within = {d.day: float(d.cost) - extra[d.day] for d in bill.by_day}
    return charts.by_day(
        bill.period_start,
        bill.period_end - timedelta(days=1),
        [Layer("Within budget", "main", within), Layer("On demand", "amber", extra)],
        lambda value: wording.money(value, bill.currency),
        lambda value: wording.money(value, bill.currency).replace(".00", ""),
        least_step=0.01,
    )
