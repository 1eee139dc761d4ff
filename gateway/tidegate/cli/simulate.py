"""`tidegate quota simulate`."""

from datetime import timedelta
from pathlib import Path

from cyclopts import App

from tidegate.cli.billing import shown
from tidegate.cli.budgets import read_budget
from tidegate.cli.common import HERE, AsJson, End, Start, Where, tenant
from tidegate.cli.options import OptionalAmount, Pairs, pairs, quantity
from tidegate.cli.output import print_json, print_table
from tidegate.control import simulation
from tidegate.control.billing import Cost
from tidegate.control.shapes import Invalid, parse
from tidegate.control.simulation import Crossing, Proposal, Simulation, Volume
from tidegate.entitlements.quotas import QUOTAS
from tidegate.quantities import format_bytes
from tidegate_storage.caps import CapPeriod
from tidegate_storage.terms import Signal

app = App(name="quota", help="Try a cap, a limit or a plan on recorded usage.")


@app.command
def simulate(
    organization: str = "default",
    /,
    *,
    cap: OptionalAmount = None,
    product: Signal = "logs",
    period: CapPeriod = "day",
    limit: Pairs = None,
    project: str | None = None,
    plan: str | None = None,
    budget_file: Path | None = None,
    block: bool | None = None,
    start: Start = None,
    end: End = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Replay recorded usage, by default the month so far, under a proposal. Nothing changes.

    Parameters
    ----------
    cap
        A hard cap or, with --project, a soft cap. Such as 50GB, or for metrics 10k series.
    product
        Of the cap.
    period
        Of the cap.
    limit
        Such as ingestion.max_events_daily=10M. May be repeated.
    project
        Put the cap and the limits on this project.
    plan
        The id of a plan, for its quotas, prices and budget.
    budget_file
        A JSON file with a budget and prices.
    block
        Stop at hard caps and the budget, or go on at on-demand rates. Default: as the
        organization has chosen.
    """
    if not (cap or limit or plan or budget_file or block is not None):
        raise Invalid("Propose something: --cap, --limit, --plan, --budget-file or --block.")
    if project and not (cap or limit):
        raise Invalid("--project: Expected --cap or --limit with it")
    id, whose = tenant(organization, project).organization_id, {"projectId": project}
    limits = [
        {"capability": name, "limitValue": _limit(name, text), **whose}
        for name, text in pairs("limit", limit).items()
    ]
    caps = []
    if cap:
        amount = quantity("--cap", cap, in_bytes=product != "metrics")
        caps.append({"product": product, "period": period, "amount": amount, **whose})
    given = {"from": start, "to": end, "planId": plan, "limits": limits, "caps": caps}
    choices = {"blockAtHardCap": block, "blockAtBudget": block}
    budget = budget_file and read_budget(budget_file)
    proposal = parse({**given, **choices, "budget": budget}, Proposal)
    found = where.run(lambda plane: simulation.simulate(plane, id, proposal))
    print_json(found) if as_json else _print(found)


def _limit(name: str, text: str) -> int:
    simulation.require_replayable("--limit", name)
    return quantity(name, text, in_bytes=QUOTAS[name].in_bytes)


def _print(found: Simulation) -> None:
    grain = f"by the {found.resolution}"
    if found.daily_through and found.resolution != "day":
        grain += f", but by the day through {found.daily_through}"
    if found.replayed.series:
        grain += "; series by the day"
    facts = {
        "Days": f"{found.start} to {found.end - timedelta(days=1)}, {grain}",
        "Replayed": _volume(found.replayed),
        "First blocked": _when(found.blocks[0]) if found.blocks else "never",
        "Refused": _volume(found.refused),
        "Would cost": _cost(found.cost),
        "Was charged": _cost(found.charged),
    }
    if found.events_refused_then:
        facts["Not replayed"] = f"{found.events_refused_then:,} events that limits refused then"
    if found.not_simulated:
        facts["Not simulated"] = ", ".join(found.not_simulated)
    for name, fact in facts.items():
        print(f"{name:<15}{fact}")
    _print_crossings("Blocked by", "Refused", found.blocks)
    _print_crossings("On demand past", "Usage", found.overages)


def _print_crossings(title: str, past: str, crossings: list[Crossing]) -> None:
    if crossings:
        print()
        rows = (
            (c.capability, c.project_id, _when(c), c.until.date(), _volume(c)) for c in crossings
        )
        print_table((title, "Project", "From", "Until", past), rows)


def _when(crossing: Crossing) -> str:
    """No finer than it is known."""
    at = crossing.at
    return f"{at:%Y-%m-%d}" if crossing.resolution == "day" else f"{at:%Y-%m-%d %H:%M}Z"


def _volume(volume: Volume) -> str:
    series = f", {volume.series:,} series" if volume.series else ""
    return f"{volume.events:,} events, {format_bytes(volume.bytes)}{series}"


def _cost(cost: Cost | None) -> str:
    if cost is None:
        return "no prices"
    spent, on_demand = (shown(n, cost.currency) for n in (cost.spent, cost.on_demand))
    return f"{spent}, of that {on_demand} on demand"
