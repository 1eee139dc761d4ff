"""The `usage` commands for the request log, and for checking and rebuilding the summaries."""

import sys
from collections.abc import Awaitable, Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Final, TypeVar

from cyclopts import App, Parameter

from tidegate.cli.common import HERE, AsJson, Where
from tidegate.cli.output import print_json, print_table
from tidegate.cli.progress import bars
from tidegate.control import replay, request_log
from tidegate.control.plane import Plane
from tidegate.control.replay import Progress, Selection, Verdict
from tidegate.control.request_log import RequestQuery
from tidegate.control.shapes import parse
from tidegate.quantities import format_bytes

T = TypeVar("T")


@Parameter(name="*")
@dataclass(frozen=True)
class Part:
    organization: str | None = None
    "Only this one."
    _: KW_ONLY
    period: str | None = None
    "Only this UTC year, month or day, such as 2026-01."

    def run(self, service: Callable[[Plane, Selection, Progress], Awaitable[T]], where: Where) -> T:
        selection = parse({"organizationId": self.organization, "period": self.period}, Selection)
        with bars() as show:
            progress = partial(show, "organizations")
            return where.run(lambda plane: service(plane, selection, progress))


_ALL: Final = Part()


def list_requests(
    organization: str = "default",
    /,
    *,
    limit: int = 50,
    offset: int = 0,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """List an organization's request log: detailed entries and then sums, each newest first."""
    query = parse({"organizationId": organization, "limit": limit, "offset": offset}, RequestQuery)
    page = where.run(lambda plane: request_log.page(plane, query))
    if as_json:
        return print_json(page)
    return print_table(
        (
            *("Time", "Project", "Protocol", "Status", ">Batches", ">Events", ">Rejected"),
            *(">Dropped", ">Bytes", ">Cost", ">ms", "Error"),
        ),
        (
            (
                f"{e.period} ({e.tier})" if e.is_aggregated else e.time,
                *(e.project_id, e.protocol, e.status, e.count, e.events, e.rejected_events),
                *(e.dropped_events, format_bytes(e.bytes), e.cost),
                e.latency_ms and f"{e.latency_ms:.1f}",
                f"{e.failures:,} failed" if e.is_aggregated and e.failures else e.error,
            )
            for e in page.entries
        ),
    )


def verify_usage(part: Part = _ALL, *, as_json: AsJson = False, where: Where = HERE) -> None:
    """Compare the summaries with the ledger. Exits with 1, naming each difference."""
    verdict = part.run(replay.verify, where)
    if as_json:
        print_json(verdict)
    else:
        _print(verdict, "To repair them: tidegate usage replay")
    if verdict.differences:
        sys.exit(1)


def replay_usage(part: Part = _ALL, *, as_json: AsJson = False, where: Where = HERE) -> None:
    """Rebuild the summaries from the ledger. It is safe beside live traffic."""
    done = part.run(replay.replay, where)
    return print_json(done) if as_json else _print(done, f"Rows repaired: {done.repaired_rows:,}.")


def _print(verdict: Verdict, after_differences: str) -> None:
    for difference in verdict.differences:
        # Service names come from outside, and must not drive the terminal.
        print("".join(c if c.isprintable() else "?" for c in replay.describe(difference)))
    if verdict.truncated:
        print(f"Only the first {len(verdict.differences):,} differences are listed.")
    agreed = f"The summaries agree with the ledger. Organizations: {verdict.organizations:,}."
    print(after_differences if verdict.differences else agreed)


def add_to(usage: App) -> None:
    usage.command(list_requests, name="requests")
    usage.command(verify_usage, name="verify")
    usage.command(replay_usage, name="replay")
