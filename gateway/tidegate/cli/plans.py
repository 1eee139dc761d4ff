"""Commands for plans and subscriptions."""

from typing import Annotated, Any

import msgspec
from cyclopts import App, Parameter

from tidegate.cli.common import HERE, AsJson, Where, tenant
from tidegate.cli.options import OptionalAmount, Pairs, pairs
from tidegate.cli.output import amount, print_csv, print_json, print_table
from tidegate.control import gates, plans, subscription_history, subscriptions, terms
from tidegate.control.access import Role
from tidegate.control.entitlements import spelled
from tidegate.control.manifest import budget_fields
from tidegate.control.plane import Plane
from tidegate.control.plans import NewPlan, Plan
from tidegate.control.shapes import parse
from tidegate.control.subscription_history import HistoryEntry, Paging
from tidegate.control.subscriptions import Choice, Payment, Subscription
from tidegate.entitlements.quotas import METERS
from tidegate_storage.terms import Period

app = App(name="plans", help="Make, change and show plans.")
subscriptions_app = App(name="subscription", help="Put an organization on a plan; its history.")

Flag = Annotated[bool, Parameter(negative="")]


@app.command(name="set")
def set_plan(
    id: str,
    /,
    *,
    name: str | None = None,
    period: Period | None = None,
    limit: Pairs = None,
    budget: OptionalAmount = None,
    currency: str | None = None,
    on_demand_multiplier: OptionalAmount = None,
    price: Pairs = None,
    no_budget: Flag = False,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Make a plan, or change it for all its subscribers. What is not given stays as it is.

    Parameters
    ----------
    period
        Of the plan and its budget. Default: month.
    limit
        Such as apikeys.max=10, auth.sso=off or storage.max_bytes=inherit. May be repeated.
    budget
        The amount for each period.
    price
        Such as logs.ingest=0.10. May be repeated.
    no_budget
        Remove the budget and the prices.
    """
    given = {"amount": budget, "currency": currency, "onDemandMultiplier": on_demand_multiplier}
    money, prices = {k: v for k, v in given.items() if v is not None}, pairs("price", price)
    limits = pairs("limit", limit)
    changes = [spelled(capability, text) for capability, text in limits.items()]

    async def work(plane: Plane) -> None:
        async with plane.reading(Role.OPERATOR, None) as connection:
            registry = await gates.registry(connection)
            old = await plans.find(connection, id) or plans.bundle(id, None, None, {}, None)
        amended: dict[str, Any] | None = None if no_budget else msgspec.to_builtins(old.budget)
        if amended or money or prices:
            amended = (amended or {"period": old.period, "prices": {}}) | money
            amended |= {"period": period or amended["period"], "prices": amended["prices"] | prices}
        kept = [terms.as_change(registry[capability], t) for capability, t in old.terms.items()]
        whole = {"id": id, "name": name or old.name, "period": period or old.period}
        others = [change for change in kept if change["capability"] not in limits]
        wanted = parse(whole | {"entitlements": changes + others, "budget": amended}, NewPlan)
        await _print_plan(plane, await plans.put(plane, id, wanted), as_json)

    where.run(work)


@app.command(name="show")
def show_plan(id: str, /, *, as_json: AsJson = False, where: Where = HERE) -> None:
    """Show a plan's entitlements, prices and budget."""

    async def work(plane: Plane) -> None:
        await _print_plan(plane, await plans.one(plane, id), as_json)

    where.run(work)


@app.command(name="list")
def list_plans(*, as_json: AsJson = False, where: Where = HERE) -> None:
    """List the plans."""
    found = where.run(plans.every)
    if as_json:
        return print_json(found)
    rows = [
        (p.id, p.name, p.period, p.budget and p.budget.amount, p.subscribers) for p in found.plans
    ]
    return print_table(("Plan", "Name", "Period", ">Budget", ">Subscribers"), rows)


@app.command(name="delete")
def delete_plan(id: str, /, *, where: Where = HERE) -> None:
    """Delete a plan that has no subscriber."""
    where.run(lambda plane: plans.delete(plane, id))
    print(f"Deleted plan {id}.")


@subscriptions_app.command(name="set")
def subscribe(
    organization: str,
    plan: str,
    /,
    *,
    payment_reference: str | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Subscribe to a plan, upgrade or downgrade.

    Parameters
    ----------
    payment_reference
        Such as an invoice's number. It also goes on automatic renewals.
    """
    choice = parse({"planId": plan, "paymentReference": payment_reference}, Choice)
    id = _id(organization)
    _print(where.run(lambda plane: subscriptions.subscribe(plane, id, choice)), as_json)


@subscriptions_app.command(name="show")
def show(organization: str, /, *, as_json: AsJson = False, where: Where = HERE) -> None:
    """Show an organization's plan and period."""
    _print(where.run(lambda plane: subscriptions.of(plane, _id(organization))), as_json)


@subscriptions_app.command(name="renew")
def renew(
    organization: str,
    /,
    *,
    payment_reference: str | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Renew for the next period ahead of time. Otherwise it renews when the period ends."""
    payment, id = parse({"paymentReference": payment_reference}, Payment), _id(organization)
    _print(where.run(lambda plane: subscriptions.renew(plane, id, payment)), as_json)


@subscriptions_app.command(name="cancel")
def cancel(organization: str, /, *, where: Where = HERE) -> None:
    """End a subscription now."""
    where.run(lambda plane: subscriptions.cancel(plane, _id(organization)))
    print(f"{organization} has no plan now. Its overrides and the defaults apply.")


@subscriptions_app.command(name="history")
def history(
    organization: str,
    /,
    *,
    limit: int = 20,
    offset: int = 0,
    csv: Flag = False,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Show the subscription history, the newest first.

    Parameters
    ----------
    csv
        Print all of it as CSV.
    """
    id, paging = _id(organization), parse({"limit": limit, "offset": offset}, Paging)

    async def export(plane: Plane) -> None:
        await print_csv(await subscription_history.export(plane, id))

    if csv:
        return where.run(export)
    found = where.run(lambda plane: subscription_history.page(plane, id, paging))
    if as_json:
        return print_json(found)
    columns = ("Time", "Action", "Plan", "From", "To", "Payment", ">Budget", ">Used", ">Spent")
    print_table(columns, map(_row, found.entries))
    if offset + len(found.entries) < found.total:
        print(f"There are {found.total:,}. For more: --offset {offset + limit}")
    return None


def _id(organization: str) -> str:
    return tenant(organization, None).organization_id


def _row(entry: HistoryEntry) -> tuple[object, ...]:
    used = spent = None
    if snapshot := entry.snapshot:
        size = sum(snapshot.usage.get(meter.name, 0) for meter in METERS if meter.in_bytes)
        used, spent = amount(size, in_bytes=True), snapshot.cost and snapshot.cost.spent
    period = (entry.period_start.date(), entry.period_end.date())
    money = (entry.payment_reference, entry.amount and f"{entry.amount} {entry.currency}")
    return entry.time, entry.action, entry.plan_id, *period, *money, used, spent


def _print(found: Subscription, as_json: bool) -> None:
    if as_json:
        return print_json(found)
    row = (found.plan_id, found.period_start, found.period_end, found.payment_reference)
    return print_table(("Plan", "Period from", "Renews", "Payment"), [row])


async def _print_plan(plane: Plane, plan: Plan, as_json: bool) -> None:
    if as_json:
        return print_json(plan)
    async with plane.reading(Role.OPERATOR, None) as connection:
        registry, bundle = await gates.registry(connection), await plans.find(connection, plan.id)
    found = bundle.terms if bundle else {}
    rows = {"name": plan.name, "period": plan.period, "subscribers": f"{plan.subscribers:,}"}
    rows |= {name: terms.text(registry[name], term) for name, term in found.items()}
    return print_table(("Plan", plan.id), (rows | budget_fields(plan.budget)).items())
