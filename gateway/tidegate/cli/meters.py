"""Commands for reported usage and its trail."""

from typing import Annotated

from cyclopts import App, Parameter

from tidegate.cli.common import HERE, AsJson, End, Start, Where
from tidegate.cli.output import print_json, print_table
from tidegate.cli.webhooks import as_line, mention_more
from tidegate.control import meters, reported, trail
from tidegate.control.gauges import Usage
from tidegate.control.meters import NewMeter
from tidegate.control.reported import MeterPath, Report
from tidegate.control.shapes import parse
from tidegate.control.trail import TrailQuery
from tidegate_storage.meters import Aggregation, ResetAnchor, ResetPeriod

app = App(name="meters", help="Create meters of your own, report to them and read them.")


@app.command(name="create")
def create_meter(
    name: str,
    /,
    *,
    aggregation: Aggregation = "SUM",
    reset_period: ResetPeriod | None = None,
    reset_anchor: ResetAnchor | None = None,
    description: str | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Create a meter of your own. Give it a threshold with `tidegate limits set`."""
    given = {"name": name, "aggregation": aggregation, "description": description}
    new = parse(given | {"resetPeriod": reset_period, "resetAnchor": reset_anchor}, NewMeter)
    made = where.run(lambda plane: meters.define(plane, new))
    print_json(made) if as_json else print(f"Created meter {made.name}.")


@app.command(name="report")
def report_usage(
    organization: str,
    name: str,
    value: str,
    /,
    *,
    replace: Annotated[bool, Parameter(name="--set", negative="")] = False,
    transaction_id: str | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Report usage. Exits with 1 if it would pass the threshold.

    Parameters
    ----------
    replace
        Replace the value, instead of adding to it.
    transaction_id
        Makes it harmless to run the same command again.
    """
    path = parse({"organizationId": organization, "name": name}, MeterPath)
    behavior = "set" if replace else "append"
    given = {"value": value, "behavior": behavior, "transactionId": transaction_id}
    new = parse(given, Report, from_text=True)
    usage, _ = where.run(lambda plane: reported.report(plane, path, new))
    print_json(usage) if as_json else _print([usage])


@app.command(name="show")
def show_usage(
    organization: str, name: str | None = None, /, *, as_json: AsJson = False, where: Where = HERE
) -> None:
    """Show one meter, or all."""
    if name is None:
        found = where.run(lambda plane: reported.read_all(plane, organization))
        return print_json(found) if as_json else _print(found)
    path = parse({"organizationId": organization, "name": name}, MeterPath)
    usage = where.run(lambda plane: reported.read(plane, path))
    return print_json(usage) if as_json else _print([usage])


@app.command(name="trail")
def show_trail(
    organization: str,
    /,
    *,
    event_name: str | None = None,
    start: Start = None,
    end: End = None,
    limit: int = 50,
    cursor: int | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """List an organization's reports and reads, newest first."""
    given = {"event_name": event_name, "after": start, "before": end}
    query = parse(given | {"limit": limit, "cursor": cursor}, TrailQuery)
    page = where.run(lambda plane: trail.search(plane, organization, query))
    if as_json:
        return print_json(page)
    print_table(
        ("Time", "Event", "Payload"),
        ((item.timestamp, item.event_name, as_line(item.payload)) for item in page.items),
    )
    return mention_more(page.next_cursor)


def _print(found: list[Usage]) -> None:
    print_table(
        ("Meter", ">Value", ">Limit", ">Reports", "Resets"),
        (
            (
                usage.entitlement_slug,
                usage.value.value,
                "none" if usage.limit.value < 0 else usage.limit.value,
                usage.value.event_count,
                usage.current_period_end or "never",
            )
            for usage in found
        ),
    )
