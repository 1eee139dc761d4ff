"""Budgets, prices, and what of a project bears on its prices. Each change issues new tariffs."""

from datetime import datetime
from decimal import Decimal
from typing import Annotated, Final

import msgspec
from msgspec import UNSET, Meta, UnsetType, field
from msgspec.structs import replace

from tidegate.audit import Action
from tidegate.billing import money, prices
from tidegate.billing.periods import period_of
from tidegate.control.access import Role
from tidegate.control.figures import Currency, Figure
from tidegate.control.plane import Change, Plane, now
from tidegate.control.shapes import Body, Invalid, Shape, TenantQuery
from tidegate_storage import budgets, caps, entitlements, spending
from tidegate_storage.database import Connection
from tidegate_storage.errors import NotFound
from tidegate_storage.terms import Budget, HardCap, Period, ProjectTerms

_DEFAULT_CURRENCY: Final = "USD"
_HIGHEST_MULTIPLIER: Final = 100

HotDays = Annotated[int, Meta(ge=1, le=3660)]
ColdDays = Annotated[int, Meta(ge=0, le=3660)]


class Prices(Body, frozen=True, omit_defaults=True):
    """Per GB, but for series: per 1,000 and day. What has no price is free."""

    logs_ingest: Figure | UnsetType = field(default=UNSET, name="logs.ingest")
    logs_index: Figure | UnsetType = field(default=UNSET, name="logs.index")
    logs_hot_extra_day: Figure | UnsetType = field(default=UNSET, name="logs.hot_extra_day")
    logs_cold_day: Figure | UnsetType = field(default=UNSET, name="logs.cold_day")
    metrics_series: Figure | UnsetType = field(default=UNSET, name="metrics.series")
    traces: Figure | UnsetType = UNSET
    security: Figure | UnsetType = UNSET


class BudgetTerms(Body, frozen=True):
    """With no currency, it is the one that the organization had, or USD."""

    amount: Figure
    period: Period
    prices: Prices
    currency: Currency | None = None
    on_demand_multiplier: Figure = "1"

    def __post_init__(self) -> None:
        if not 1 <= Decimal(self.on_demand_multiplier) <= _HIGHEST_MULTIPLIER:
            raise ValueError(
                f"onDemandMultiplier: Expected 1 to {_HIGHEST_MULTIPLIER}, such as 1.4 for 40% more"
            )


class BudgetInForce(Shape, frozen=True):
    amount: str
    period: Period
    currency: str
    on_demand_multiplier: str
    prices: dict[str, str]
    since: datetime


class ProjectBillingChange(Body, frozen=True):
    """What is left out stays as it is."""

    hot_retention_days: HotDays | None = None
    cold_retention_days: ColdDays | None = None
    security: bool | None = None


class ProjectBilling(Shape, frozen=True):
    project_id: str
    hot_retention_days: int
    cold_retention_days: int
    security: bool
    # With the add-on, if the project has it. None while there is no budget.
    logs_per_gb: str | None
    currency: str | None


async def budget(plane: Plane, organization_id: str) -> BudgetInForce:
    async with plane.reading(Role.VIEWER, organization_id) as connection:
        return _shown(await require_budget(connection, organization_id))


async def set_budget(plane: Plane, organization_id: str, terms: BudgetTerms) -> BudgetInForce:
    async with plane.changing(Role.OPERATOR, organization_id, concerns_workers=True) as change:
        return await apply_budget(change, organization_id, terms)


async def remove_budget(plane: Plane, organization_id: str) -> None:
    async with plane.changing(Role.OPERATOR, organization_id, concerns_workers=True) as change:
        await require_budget(change.connection, organization_id)
        await end_budget(change, organization_id)


async def project_billing(plane: Plane, tenant: TenantQuery) -> list[ProjectBilling]:
    """Of one project, or of all."""
    async with plane.reading(Role.VIEWER, *tenant.ids) as connection:
        return await _projects(connection, *tenant.ids)


async def set_project_billing(
    plane: Plane, organization_id: str, project_id: str, wanted: ProjectBillingChange
) -> ProjectBilling:
    """For the operator, who alone knows what the backend really keeps."""
    tenant = (organization_id, project_id)
    async with plane.changing(Role.OPERATOR, *tenant, concerns_workers=True) as change:
        before = (await budgets.project_terms(change.connection, *tenant))[project_id]
        given = {
            "hot_days": wanted.hot_retention_days,
            "cold_days": wanted.cold_retention_days,
            "security": wanted.security,
        }
        after = replace(before, **{name: new for name, new in given.items() if new is not None})
        if after != before:
            await budgets.set_project_terms(change.connection, *tenant, after)
            await issue_tariffs(change, *tenant)
            details = _project_facts(after) | {"was": _project_facts(before)}
            await change.audit(Action.PROJECT_BILLING_UPDATED, *tenant, **details)
        return (await _projects(change.connection, *tenant))[0]


async def apply_budget(change: Change, organization_id: str, terms: BudgetTerms) -> BudgetInForce:
    """In a change that concerns workers. The terms that are in force already change nothing."""
    last = await budgets.last_before(change.connection, organization_id)
    before = last if last and last.until is None else None
    wanted = proposed(terms, last, await hard_caps(change.connection, organization_id))
    if before and wanted == replace(before, since=wanted.since, id=0):
        return _shown(before)
    await _require_one_currency(change.connection, organization_id, before, wanted)
    after = await budgets.add(change.connection, organization_id, wanted)
    await issue_tariffs(change, organization_id)
    details = _facts(after) | {"was": before and _facts(before)}
    await change.audit(Action.BUDGET_UPDATED, organization_id, organization_id, **details)
    return _shown(after)


async def end_budget(change: Change, organization_id: str) -> None:
    """From now on usage has no price. In a change that concerns workers."""
    if before := await budgets.present(change.connection, organization_id):
        await budgets.close(change.connection, organization_id, now())
        await budgets.withdraw_tariffs(change.connection, organization_id)
        await _tell_workers(change, organization_id, "")
        await change.audit(
            Action.BUDGET_DELETED, organization_id, organization_id, was=_facts(before)
        )


async def follow_hard_caps(change: Change, organization_id: str) -> None:
    """After a change of hard cap, so that usage is judged by the cap that held when it arrived."""
    before = await budgets.present(change.connection, organization_id)
    wanted = await hard_caps(change.connection, organization_id)
    if before and wanted != before.hard_caps:
        after = replace(before, hard_caps=wanted, since=now())
        await budgets.add(change.connection, organization_id, after)
        await issue_tariffs(change, organization_id)


async def issue_tariffs(change: Change, organization_id: str, project_id: str = "") -> None:
    """For one project or for all, if the organization has a budget."""
    if present := await budgets.present(change.connection, organization_id):
        projects = await budgets.project_terms(change.connection, organization_id, project_id)
        rates = [(id, prices.rates(present.prices, terms)) for id, terms in projects.items()]
        await budgets.issue_tariffs(change.connection, organization_id, present.id, rates, now())
        await _tell_workers(change, organization_id, project_id)


async def require_budget(connection: Connection, organization_id: str) -> Budget:
    if present := await budgets.present(connection, organization_id):
        return present
    raise NotFound(f"Organization {organization_id!r} has no budget.")


async def hard_caps(connection: Connection, organization_id: str) -> tuple[HardCap, ...]:
    found = await caps.in_force(connection, organization_id)
    return tuple(HardCap(c.product, c.period, c.amount) for c in found if not c.project_id)


def proposed(terms: BudgetTerms, last: Budget | None, hard: tuple[HardCap, ...]) -> Budget:
    """What these terms would come to, after the budget `last`."""
    return Budget(
        Decimal(terms.amount),
        terms.period,
        terms.currency or (last.currency if last else _DEFAULT_CURRENCY),
        Decimal(terms.on_demand_multiplier),
        {key: Decimal(price) for key, price in msgspec.to_builtins(terms.prices).items()},
        hard,
        now(),
    )


async def _require_one_currency(
    connection: Connection, organization_id: str, before: Budget | None, wanted: Budget
) -> None:
    # Usage under the budget in force may still be on its way to the ledger.
    if before and before.currency != wanted.currency:
        raise Invalid(
            f"currency: Expected {before.currency}, as in the present budget."
            " To change the currency, remove that budget first."
        )
    period = period_of(wanted.period, wanted.since.date())
    costs = await spending.list_costs(connection, organization_id, *period)
    if other := min(costs.keys() - {wanted.currency}, default=None):
        raise Invalid(
            f"currency: This {wanted.period} has usage that was priced in {other}, and a period"
            f" has one currency. {wanted.currency} can start with the next {wanted.period}."
        )


async def _tell_workers(change: Change, organization_id: str, project_id: str) -> None:
    await budgets.mark_keys(change.connection, organization_id, project_id, change.revision)
    await entitlements.mark_changed(change.connection, organization_id, change.revision)


async def _projects(
    connection: Connection, organization_id: str, project_id: str
) -> list[ProjectBilling]:
    present, shown = await budgets.present(connection, organization_id), []
    for id, terms in (await budgets.project_terms(connection, organization_id, project_id)).items():
        per_gb = currency = None
        if present:
            products = prices.products_of("logs", terms)
            each = (prices.unit_price(product, present.prices, terms) for product in products)
            per_gb, currency = money.text(money.total(each)), present.currency
        kept = (terms.hot_days, terms.cold_days)
        shown.append(ProjectBilling(id, *kept, terms.security, per_gb, currency))
    return shown


def _shown(budget: Budget) -> BudgetInForce:
    return BudgetInForce(
        f"{budget.amount:f}",
        budget.period,
        budget.currency,
        f"{budget.on_demand_multiplier:f}",
        {key: f"{price:f}" for key, price in sorted(budget.prices.items())},
        budget.since,
    )


def _facts(budget: Budget) -> dict[str, object]:
    facts: dict[str, object] = msgspec.to_builtins(_shown(budget))
    del facts["since"]
    return facts


def _project_facts(terms: ProjectTerms) -> dict[str, object]:
    return {
        "hotRetentionDays": terms.hot_days,
        "coldRetentionDays": terms.cold_days,
        "security": terms.security,
    }
