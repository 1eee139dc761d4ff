"""Commands that read the ledger."""

from typing import Annotated

from cyclopts import App, Parameter

from tidegate.cli import ledger
from tidegate.cli.common import HERE, AsJson, End, Start, Where
from tidegate.cli.output import amount, print_csv, print_json, print_table
from tidegate.control import stored, usage, usage_export
from tidegate.control.plane import Plane
from tidegate.control.shapes import Invalid, parse
from tidegate.control.usage import Breakdown, BreakdownQuery, RangeQuery, UsageQuery
from tidegate.control.usage_export import ExportQuery, Grouping
from tidegate.entitlements.quotas import STORAGE_METER
from tidegate.protocols.codec import Signal
from tidegate.quantities import format_bytes

app = App(name="usage", help="Show metered usage.")
ledger.add_to(app)

AsCsv = Annotated[bool, Parameter(name="--csv", negative="", help="Print CSV, as the API does.")]


@app.default
@app.command(name="show")
def show_usage(
    organization: str = "default",
    /,
    *,
    project: str | None = None,
    start: Start = None,
    end: End = None,
    by: Grouping = "type",
    signal: Signal = "logs",
    as_json: AsJson = False,
    as_csv: AsCsv = False,
    where: Where = HERE,
) -> None:
    """Show an organization's usage, by default for the month so far.

    Parameters
    ----------
    by
        How to group it. "reason" shows what was refused or dropped, "outcome" what became of
        each day's events, and "storage" the bytes within retention. "detail" is for --csv.
    signal
        Which events to show by outcome, service, level or key.
    """
    given = {"organizationId": organization, "projectId": project, "from": start, "to": end}
    if as_csv and as_json:
        raise Invalid("Expected --csv or --json, but not both")
    if as_csv:
        export = parse(given | {"signal": signal, "groupBy": by}, ExportQuery)
        return where.run(lambda plane: _export(plane, export))
    if by == "detail":
        raise Invalid("--by detail: Expected --csv with it")
    if by == "storage":
        return _show_storage(parse(given, RangeQuery), as_json, where)
    if by not in ("type", "project", "day"):
        asked = parse(given | {"signal": signal}, BreakdownQuery)
        breakdown = where.run(lambda plane: usage.breakdown(plane, asked))
        return print_json({"breakdown": breakdown}) if as_json else _print_breakdown(breakdown, by)
    query = parse(given | {"groupBy": by}, UsageQuery)
    found = where.run(lambda plane: usage.usage(plane, query))
    if as_json:
        return print_json({"usage": found})
    first = 1 if by == "type" else 0
    rows = (
        (u.bucket or u.project_id, u.type, amount(u.quantity, in_bytes=_in_bytes(u.type)))
        for u in found
    )
    return print_table((by.title(), "Meter", ">Quantity")[first:], (row[first:] for row in rows))


def _in_bytes(meter: str) -> bool:
    return meter == STORAGE_METER or meter.endswith(".bytes")


async def _export(plane: Plane, query: ExportQuery) -> None:
    await print_csv(await usage_export.export(plane, query))


def _show_storage(query: RangeQuery, as_json: bool, where: Where) -> None:
    report = where.run(lambda plane: stored.report(plane, query))
    if as_json:
        return print_json(report)
    rows = [(str(day.bucket), format_bytes(day.quantity)) for day in report.series]
    return print_table(("Day", ">Stored"), [*rows, ("now", format_bytes(report.current))])


def _print_breakdown(breakdown: Breakdown, by: Grouping) -> None:
    if by == "key":
        print_table(
            ("Key", "Name", "Project", ">Events", ">Bytes"),
            (
                (k.key_id, k.key_name, k.project_id, k.events, format_bytes(k.bytes))
                for k in breakdown.by_key
            ),
        )
    elif by == "outcome":
        print_table(
            ("Day", ">Accepted", ">Rejected", ">Dropped"),
            (
                (d.bucket, d.accepted_events, d.rejected_events, d.dropped_events)
                for d in breakdown.by_day
            ),
        )
    elif by == "reason":
        print_table(
            ("Signal", "Outcome", "Reason", ">Batches", ">Events", ">Bytes"),
            (
                (r.signal, r.outcome, r.reason, r.batches, r.events, format_bytes(r.bytes))
                for r in breakdown.by_reason
            ),
        )
    else:
        values = breakdown.by_service if by == "service" else breakdown.by_level
        print_table((by.title(), ">Events"), ((v.value, v.count) for v in values))
