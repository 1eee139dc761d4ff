"""Commands for soft and hard caps."""

from cyclopts import App

from tidegate.cli.common import HERE, AsJson, Where, tenant
from tidegate.cli.options import OptionalAmount, quantity
from tidegate.cli.output import amount, print_json, print_table
from tidegate.control import caps
from tidegate.control.caps import BlockingChange, CapChanges, Caps, CapUse
from tidegate.control.shapes import Invalid, parse
from tidegate_storage.caps import Blocking, Product

app = App(name="caps", help="Set and show soft and hard caps, and choose where ingest stops.")


@app.command(name="set")
def set_caps(
    organization: str,
    product: Product,
    /,
    *,
    daily: OptionalAmount = None,
    monthly: OptionalAmount = None,
    project: str | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Set an organization's hard cap, or a project's soft cap.

    Parameters
    ----------
    daily
        Such as 50GB, for metrics a number of series such as 10k, or "unlimited".
    monthly
        The same, for a month.
    project
        Set this project's soft cap.
    """
    given = [
        {"product": product, "period": period, "amount": _amount(flag, text, product)}
        for period, flag, text in (("day", "--daily", daily), ("month", "--monthly", monthly))
        if text is not None
    ]
    if not given:
        raise Invalid("Expected --daily, --monthly or both")
    changes, whose = parse({"caps": given}, CapChanges), tenant(organization, project)
    _print(where.run(lambda plane: caps.set_caps(plane, *whose.ids, changes)), as_json)


@app.command(name="show")
def show_caps(
    organization: str,
    /,
    *,
    project: str | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Show the hard and soft caps, and how much of each is used."""
    whose = tenant(organization, project)
    _print(where.run(lambda plane: caps.show(plane, *whose.ids)), as_json)


@app.command(name="block")
def block(
    organization: str,
    /,
    *,
    at_hard_cap: bool | None = None,
    at_budget: bool | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Choose where ingest stops instead of going on at on-demand rates. With no flag, show it."""
    id = tenant(organization, None).organization_id
    if at_hard_cap is None and at_budget is None:
        choice = where.run(lambda plane: caps.blocking(plane, id))
    else:
        wanted = BlockingChange(at_hard_cap, at_budget)
        choice = where.run(lambda plane: caps.set_blocking(plane, id, wanted))
    print_json(choice) if as_json else print(_describe(choice))


def _amount(flag: str, text: str, product: Product) -> int | None:
    if text.lower() in ("unlimited", "none", "null"):
        return None
    return quantity(flag, text, in_bytes=product != "metrics")


def _print(report: Caps, as_json: bool) -> None:
    if as_json:
        return print_json(report)
    rows = [_row("hard", "", cap, cap.free) for cap in report.hard_caps]
    rows += [_row("soft", cap.project_id, cap, None) for cap in report.soft_caps]
    columns = ("Cap", "Project", "Product", "Per", ">Amount", ">Free", ">Used", "State", "Resets")
    print_table(columns, rows)
    return print(f"\n{_describe(report.blocking)}")


def _row(kind: str, project_id: str, cap: CapUse, free: int | None) -> tuple[object, ...]:
    figures = (
        None if n is None else amount(n, in_bytes=cap.unit == "bytes")
        for n in (cap.amount, free, cap.used)
    )
    return kind, project_id, cap.product, cap.period, *figures, cap.state, cap.resets_at


def _describe(choice: Blocking) -> str:
    hard, budget = (
        "stops" if blocks else "goes on, on demand"
        for blocks in (choice.at_hard_cap, choice.at_budget)
    )
    return f"At a hard cap, ingest {hard}. At the budget, it {budget}."
