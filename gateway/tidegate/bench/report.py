"""The figures of a run, and the warnings that go with them. No I/O."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Final, Literal, NamedTuple

from tidegate.bench.orders import CONNECTIONS, TENANTS, Done, Latency, Workload
from tidegate.control.shapes import Shape
from tidegate.stats import Labels, Series
from tidegate_storage.rows import Disposition, UsageTotal

# By series and labels.
Counters = Counter[tuple[str, Labels]]

# Of one core. A process that uses less has had time to spare.
_BUSY: Final = 0.9
_PACE_KEPT: Final = 0.95


class Measured(NamedTuple):
    """One phase, from both sides. The gateway's counters are what the phase added to them."""

    done: Done
    worker_cpu_seconds: float
    supervisor_cpu_seconds: float
    counters: Counters


class Phase(Shape, frozen=True):
    requests: int
    refused: int
    unanswered: int
    seconds: float
    requests_per_second: float
    records_per_second: float
    bytes_per_second: float
    cpu_microseconds_per_request: float
    latency_ms: Latency
    worker_busy: float
    load_busy: float


class PluginCost(Shape, frozen=True):
    plugin: str
    hook: str
    calls: int
    errors: int
    microseconds_per_batch: float
    microseconds_per_record: float


class HeldBack(Shape, frozen=True):
    outcome: Disposition
    reason: str
    events: int


class Ledger(Shape, frozen=True):
    sent_events: int
    accepted_events: int
    by_reason: list[HeldBack]
    differences: list[str]


class Report(Shape, frozen=True):
    protocol: str
    batch_size: int
    gzip: bool
    connections: int
    tenants: int
    saturated: Phase
    limited_by: Literal["gateway", "load", "waiting"]
    rate: float
    paced: Phase
    plugins: list[PluginCost]
    ledger: Ledger
    warnings: list[str]


def audit(workload: Workload, phases: list[Done], totals: Iterable[UsageTotal]) -> Ledger:
    """Holds the ledger against the senders' count, and against the backend's."""
    events, batches, size = Counter[str](), Counter[str](), Counter[str]()
    reasons = Counter[tuple[Disposition, str]]()
    for total in totals:
        events[total.outcome] += total.events
        batches[total.outcome] += total.batches
        size[total.outcome] += total.bytes
        if total.outcome != "accepted":
            reasons[total.outcome, total.reason] += total.events
    each, last = workload.batch_size, phases[-1]
    taken = sum(phase.sent.taken for phase in phases)
    refused = sum(phase.sent.refused for phase in phases)
    # A request with no answer may have gone either way.
    open_ended = sum(phase.sent.unanswered for phase in phases)
    passed = events["accepted"] + events["dropped"]
    # Refusals are compared by the batch: one that is refused unread has no events.
    checks = (
        ("accepted or dropped events", passed, "the senders", taken * each, open_ended * each),
        ("refused batches", batches["rejected"], "the senders", refused, open_ended),
        ("accepted events", events["accepted"], "the backend", last.backend_events, 0),
        ("accepted bytes", size["accepted"], "the backend", last.backend_bytes, 0),
    )
    return Ledger(
        (taken + refused + open_ended) * each,
        events["accepted"],
        [HeldBack(*reason, count) for reason, count in sorted(reasons.items())],
        [
            f"the ledger has {found:,} {what}, and {witness} counted {counted:,}"
            for what, found, witness, counted, leeway in checks
            if not counted <= found <= counted + leeway
        ],
    )


def conclude(
    workload: Workload, saturated: Measured, rate: float, paced: Measured, ledger: Ledger
) -> Report:
    full, steady = _phase(workload, saturated), _phase(workload, paced)
    limit: Literal["gateway", "load", "waiting"] = "gateway"
    if full.worker_busy < _BUSY:
        limit = "load" if full.load_busy >= _BUSY else "waiting"
    report = Report(
        protocol=workload.protocol,
        batch_size=workload.batch_size,
        gzip=workload.gzip,
        connections=CONNECTIONS,
        tenants=TENANTS,
        saturated=full,
        limited_by=limit,
        rate=round(rate, 1),
        paced=steady,
        plugins=list(_costs(workload, saturated.counters, paced.counters)),
        ledger=ledger,
        warnings=[],
    )
    report.warnings.extend(_warnings(report, saturated.counters + paced.counters))
    return report


def _phase(workload: Workload, measured: Measured) -> Phase:
    sent = measured.done.sent
    cpu = measured.worker_cpu_seconds + measured.supervisor_cpu_seconds
    return Phase(
        sent.requests,
        sent.refused,
        sent.unanswered,
        round(sent.seconds, 3),
        round(sent.requests / sent.seconds, 1),
        round(sent.requests * workload.batch_size / sent.seconds, 1),
        round(sent.bytes / sent.seconds, 1),
        round(cpu / sent.requests * 1e6, 1),
        sent.latency,
        round(measured.worker_cpu_seconds / sent.seconds, 2),
        round(measured.done.cpu_seconds / sent.seconds, 2),
    )


def _costs(workload: Workload, *phases: Counters) -> Iterator[PluginCost]:
    """The lower mean: saturation adds its queue to an await, and a slow pace cools the caches."""
    calls, seconds = Series.PLUGIN_CALLS.name, Series.PLUGIN_SECONDS.name
    both = sum(phases, Counters())
    for (name, labels), count in both.items():
        if name == calls and labels[1] in ("before_ingest", "after_ingest"):
            each = 1e6 * min(
                p[seconds, labels] / p[calls, labels] for p in phases if p[calls, labels]
            )
            errors = both[Series.PLUGIN_ERRORS.name, labels]
            costs = round(each, 2), round(each / workload.batch_size, 3)
            yield PluginCost(labels[0], labels[1], int(count), int(errors), *costs)


def _warnings(report: Report, counters: Counters) -> Iterator[str]:
    full, steady = report.saturated, report.paced
    idle = f"The worker was busy only {full.worker_busy:.0%} of the time, so"
    if report.limited_by == "load":
        yield (
            f"{idle} it can do more than this: the bench's own senders and backend were the limit."
            " Go by the CPU a request."
        )
    elif report.limited_by == "waiting":
        yield (
            f"{idle} its CPU was not the limit. Either a plugin waits, or the worker and the load"
            " did not each have a core, which also lengthens the plugins' times. Go by the CPU a"
            " request."
        )
    if steady.requests_per_second < _PACE_KEPT * report.rate:
        yield (
            f"{report.rate:,.0f} requests a second were not kept up, so the paced latency is that"
            " of a growing queue."
        )
    if refused := full.refused + steady.refused:
        share = refused / (full.requests + steady.requests)
        yield f"{share:.1%} of the requests were refused. They are in the figures, and cost less."
    if unanswered := full.unanswered + steady.unanswered:
        yield f"{unanswered:,} requests had their connection closed with no answer."
    for (name, labels), count in counters.items():
        if name == Series.PLUGIN_ERRORS.name:
            yield f"Plugin {labels[0]} failed in {count:,.0f} calls of {labels[1]}."
        elif name == Series.PLUGIN_SKIPPED.name:
            yield f"Plugin {labels[0]} fell behind, and missed {count:,.0f} calls of after_ingest."
