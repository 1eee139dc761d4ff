"""Commands for bills, statements and estimates."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Annotated, Literal

from cyclopts import App, Parameter

from tidegate.billing import money, prices
from tidegate.cli import options
from tidegate.cli.common import HERE, AsJson, Where, tenant
from tidegate.cli.output import print_csv, print_json, print_table
from tidegate.control import billing, budgets
from tidegate.control.billing_shapes import Bill, BillQuery, EstimateRequest
from tidegate.control.budgets import ProjectBilling, ProjectBillingChange
from tidegate.control.plane import Plane
from tidegate.control.shapes import Invalid, parse

app = App(name="billing", help="Show what usage costs, export statements, and estimate.")

PeriodName = Annotated[
    str | None, Parameter(help="Such as 2030-01 or 2030. Default: the present one.")
]
InCurrency = Annotated[str | None, Parameter(help="For a period that has had more than one.")]


@app.default
@app.command(name="show")
def show_bill(
    organization: str = "default",
    /,
    *,
    period: PeriodName = None,
    currency: InCurrency = None,
    by: Literal["product", "project", "day"] = "product",
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Show what a period has cost, rounded. --json and statements have every digit."""
    query = _query(organization, period, currency)
    bill = where.run(lambda plane: billing.bill(plane, query))
    if as_json:
        return print_json(bill)
    if bill.currency is None:
        return print(f"{organization} had no budget in {bill.period}. See `tidegate budget set`.")
    _print_summary(bill)
    if by == "product":
        rows = [((p.product, p.quantity, p.unit), p.cost) for p in bill.by_product]
        return _print_costs(("Product", ">Quantity", "Unit"), rows)
    if by == "project":
        return _print_costs(("Project",), [((p.project_id,), p.cost) for p in bill.by_project])
    return _print_costs(("Day",), [((str(d.day),), d.cost) for d in bill.by_day])


@app.command
def statement(
    organization: str,
    /,
    *,
    period: PeriodName = None,
    currency: InCurrency = None,
    where: Where = HERE,
) -> None:
    """Write a period's charges as CSV."""
    query = _query(organization, period, currency)

    async def work(plane: Plane) -> None:
        await print_csv(await billing.statement(plane, query))

    where.run(work)


@app.command
def estimate(
    organization: str, /, *items: str, as_json: AsJson = False, where: Where = HERE
) -> None:
    """Work out what some usage would cost.

    Parameters
    ----------
    items
        Such as logs=2 traces=500MB metrics=7000. A bare size is in GB. logs=3:30 is kept hot for
        30 days, and logs=3:30:335 then cold for 335.
    """
    request = parse({"items": [_item(item) for item in items]}, EstimateRequest, from_text=True)
    id = tenant(organization, None).organization_id
    found = where.run(lambda plane: billing.estimate(plane, id, request))
    if as_json:
        return print_json(found)
    rows = [
        ((n.product, n.quantity, n.unit, n.retention_days, n.unit_price), n.cost)
        for n in found.items
    ]
    _print_costs(("Product", ">Quantity", "Unit", ">Hot days", ">Price"), rows)
    on_demand, remaining = (shown(n, found.currency) for n in (found.on_demand, found.remaining))
    return print(f"\n{on_demand} of that is on demand. {remaining} of the budget would remain.")


@app.command(name="project")
def project_billing(
    organization: str,
    project: str | None = None,
    /,
    *,
    hot_retention_days: int | None = None,
    cold_retention_days: int | None = None,
    security: bool | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Show or set the retention and the security add-on that projects are charged for."""
    whose = tenant(organization, project)
    given = {
        "hotRetentionDays": hot_retention_days,
        "coldRetentionDays": cold_retention_days,
        "security": security,
    }
    wanted = parse(given, ProjectBillingChange)

    async def work(plane: Plane) -> list[ProjectBilling]:
        if wanted == ProjectBillingChange():
            return await budgets.project_billing(plane, whose)
        if project is None:
            raise Invalid("project: Name the project to change")
        return [await budgets.set_project_billing(plane, *whose.ids, wanted)]

    found = where.run(work)
    if as_json:
        return print_json(found[0] if project else {"projects": found})
    rows = (
        (
            *(p.project_id, p.hot_retention_days, p.cold_retention_days),
            *("yes" if p.security else "no", p.logs_per_gb and f"{p.logs_per_gb} {p.currency}"),
        )
        for p in found
    )
    return print_table(("Project", ">Hot days", ">Cold days", "Security", ">Logs per GB"), rows)


def shown(amount: str, currency: str | None) -> str:
    figure = Decimal(amount)
    return f"{money.rounded(figure, _places(figure)):,f} {currency}"


def _places(amount: Decimal) -> int:
    """Cents, or for less than a cent its first two digits."""
    return 1 - amount.adjusted() if amount and amount.adjusted() < -2 else 2


def _query(organization: str, period: str | None, currency: str | None) -> BillQuery:
    return parse(
        {"organizationId": organization, "period": period, "currency": currency}, BillQuery
    )


def _item(text: str) -> dict[str, str]:
    product, equals, rest = text.partition("=")
    quantity, *days = rest.split(":")
    if not equals or len(days) > 2:
        raise Invalid(f"items: Expected PRODUCT=QUANTITY[:HOT_DAYS[:COLD_DAYS]], not {text!r}")
    if quantity[-1:].isalpha():
        count = options.quantity(product, quantity, in_bytes=product != "metrics")
        quantity = money.text(
            prices.in_units("metrics" if product == "metrics" else "logs", count), 0
        )
    kept = zip(("retentionDays", "coldRetentionDays"), days, strict=False)
    return {"product": product, "quantity": quantity, **dict(kept)}


def _print_summary(bill: Bill) -> None:
    amounts = {
        f"Budget for the {bill.budget_period}": bill.budget,
        "Spent": bill.spent,
        "  of that on demand": bill.on_demand,
        "Remaining": bill.remaining,
        "Forecast": bill.forecast,
    }
    rows = [(name, shown(n, bill.currency)) for name, n in amounts.items() if n is not None]
    if bill.runs_out_on:
        rows.append(("Runs out on", str(bill.runs_out_on)))
    if bill.other_currencies:
        rows.append(("Also charged in", ", ".join(bill.other_currencies)))
    print_table((bill.organization_id, f">{bill.period}"), rows)
    print()


def _print_costs(columns: Sequence[str], rows: Sequence[tuple[Sequence[object], str]]) -> None:
    costs = [Decimal(cost) for _, cost in rows]
    parts = money.rounded_together(costs, _places(money.total(costs)))
    table = [(*cells, f"{part:,f}") for (cells, _), part in zip(rows, parts, strict=True)]
    if table:
        table.append(("Total", *[None] * (len(columns) - 1), f"{money.total(parts):,f}"))
    print_table((*columns, ">Cost"), table)
