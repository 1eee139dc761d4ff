"""Commands for budgets and prices."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, Final

import msgspec
from cyclopts import App

from tidegate.cli.common import HERE, AsJson, Where, tenant
from tidegate.cli.options import OptionalAmount, Pairs, pairs
from tidegate.cli.output import print_json, print_table
from tidegate.control import budgets, figures
from tidegate.control.budgets import BudgetInForce, BudgetTerms
from tidegate.control.plane import Plane
from tidegate.control.shapes import Invalid, parse
from tidegate_storage.errors import NotFound
from tidegate_storage.terms import Period

app = App(name="budget", help="Set and show an organization's budget and prices.")

_LARGEST_FILE: Final = 1 << 20


@app.command(name="set")
def set_budget(
    organization: str,
    /,
    *,
    file: Path | None = None,
    amount: OptionalAmount = None,
    period: Period | None = None,
    currency: str | None = None,
    on_demand_multiplier: OptionalAmount = None,
    price: Pairs = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Set the budget and prices from now on. Flags amend the file or, with none, the budget.

    Parameters
    ----------
    file
        JSON, as the API takes it. config/budget.json is a sample.
    period
        Default: month.
    on_demand_multiplier
        Such as 1.4, for 40% more past the budget or a hard cap.
    price
        Such as logs.ingest=0.10. May be repeated.
    """
    id, prices = tenant(organization, None).organization_id, pairs("price", price)
    written = read_budget(file) if file else None
    flags = {
        "amount": amount,
        "period": period,
        "currency": currency,
        "onDemandMultiplier": on_demand_multiplier,
    }

    async def work(plane: Plane) -> BudgetInForce:
        terms: dict[str, Any] = {"period": "month", "prices": {}}
        if written is not None:
            terms |= written
        else:
            with suppress(NotFound):
                terms |= msgspec.to_builtins(await budgets.budget(plane, id))
                del terms["since"]
        terms |= {name: value for name, value in flags.items() if value is not None}
        if isinstance(terms["prices"], dict):
            terms["prices"] |= prices
        return await budgets.set_budget(plane, id, parse(terms, BudgetTerms))

    _print(where.run(work), as_json)


@app.command(name="show")
def show_budget(organization: str, /, *, as_json: AsJson = False, where: Where = HERE) -> None:
    """Show the budget and prices in force."""
    id = tenant(organization, None).organization_id
    _print(where.run(lambda plane: budgets.budget(plane, id)), as_json)


@app.command(name="delete")
def delete_budget(organization: str, /, *, where: Where = HERE) -> None:
    """Stop charging an organization. Its past statements stay."""
    id = tenant(organization, None).organization_id
    where.run(lambda plane: budgets.remove_budget(plane, id))
    print(f"Deleted the budget of {id}. Its usage has no price from now on.")


def read_budget(file: Path) -> dict[str, Any]:
    try:
        with file.open("rb") as opened:
            content = opened.read(_LARGEST_FILE)
        written = json.loads(content, parse_float=figures.number)
    except OSError as error:
        raise Invalid(f"cannot read {file}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise Invalid(f"{file} is not JSON: {error}") from None
    if not isinstance(written, dict):
        raise Invalid(f"{file}: Expected an object with amount, period and prices")
    return written


def _print(budget: BudgetInForce, as_json: bool) -> None:
    if as_json:
        return print_json(budget)
    print(
        f"{budget.amount} {budget.currency} a {budget.period},"
        f" then {budget.on_demand_multiplier} times these prices.\n"
    )
    if not budget.prices:
        return print("No price is set, so all usage is free.")
    return print_table(("Price", f">{budget.currency}"), budget.prices.items())
