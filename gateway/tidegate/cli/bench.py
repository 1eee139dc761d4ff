"""`tidegate bench`."""

import asyncio
import os
import signal
import sys
import tempfile
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Final

import uvloop
from cyclopts import Parameter

from tidegate import logs
from tidegate.bench.orders import Workload
from tidegate.bench.report import Report
from tidegate.cli.common import Where
from tidegate.cli.output import print_json, print_table
from tidegate.errors import OperatorError
from tidegate.quantities import format_bytes
from tidegate.settings.load import suggest
from tidegate.settings.schema import Settings

_BOUNDS: Final = {"batch-size": (1, 10_000), "seconds": (0.1, 300), "rate": (1, 1_000_000)}


def bench(
    *,
    protocol: str = "json",
    batch_size: int = 100,
    gzip: Annotated[bool, Parameter(negative="")] = False,
    seconds: float = 5,
    rate: int | None = None,
    plugins_dir: str | None = None,
    config: Path | None = None,
    as_json: Annotated[bool, Parameter(name="--json", negative="", help="Print JSON.")] = False,
) -> None:
    """Measure throughput, latency and each plugin's cost, on a throw-away gateway.

    Parameters
    ----------
    protocol
        One of json, otlp, otlp-json, loki, loki-json, prometheus, elasticsearch, splunk, datadog
        and logzio.
    batch_size
        Records in a request, of about 300 bytes each.
    gzip
        Compress the requests.
    seconds
        How long each of the two phases lasts.
    rate
        Requests a second in the paced phase. Default: half of what the gateway took at most.
    plugins_dir
        A folder of policy files, as for serve.
    config
        A TOML file of settings. Only its plugins and their settings are used.
    """
    # Imported here, so that the list of commands does not load the server.
    from tidegate.bench.bodies import FORMATS
    from tidegate.bench.run import run

    if protocol not in FORMATS:
        raise OperatorError(f"--protocol: no such protocol; {suggest(protocol, FORMATS)}")
    if gzip and FORMATS[protocol].snappy:
        raise OperatorError(f"--gzip: {protocol} is always compressed with snappy")
    for (flag, (least, most)), value in zip(
        _BOUNDS.items(), (batch_size, seconds, rate), strict=True
    ):
        if value is not None and not least <= value <= most:
            raise OperatorError(f"--{flag}: expected a number from {least:,} to {most:,}")
    given = Where(config=config).settings(plugins_dir=plugins_dir)
    logs.configure(Settings(log_level="warning"), "bench")

    _tell("Starting a scratch gateway...")
    workload = Workload(protocol, batch_size, gzip)
    with _stdout_kept_clear(), tempfile.TemporaryDirectory(prefix="tidegate-bench-") as folder:
        report = uvloop.run(
            _unless_stopped(run(workload, given, Path(folder), seconds, rate, _tell))
        )
    if isinstance(report, signal.Signals):
        sys.exit(128 + report)
    if as_json:
        print_json(report)
    else:
        _print(report)
    if report.ledger.differences:
        raise OperatorError("; ".join(report.ledger.differences))


def _tell(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


@contextmanager
def _stdout_kept_clear() -> Iterator[None]:
    """What a plugin prints in the worker goes to standard error."""
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


async def _unless_stopped(work: Coroutine[Any, Any, Report]) -> Report | signal.Signals:
    """A second signal must not cut short the tidying up that the first began."""
    task, caught = asyncio.create_task(work), list[signal.Signals]()

    def stop(number: signal.Signals) -> None:
        if not caught:
            task.cancel()
        caught.append(number)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop, number)
    await asyncio.wait([task])
    return caught[0] if task.cancelled() else task.result()


def _print(report: Report) -> None:
    print(
        f"\n{report.protocol}{', gzip' * report.gzip}, batch size {report.batch_size:,}:"
        f" one worker, {report.connections} connections, {report.tenants} tenants.\n"
    )
    columns = [
        {
            "Requests a second": f"{phase.requests_per_second:,.0f}",
            "Records a second": f"{phase.records_per_second:,.0f}",
            "Data a second": format_bytes(round(phase.bytes_per_second)),
            "CPU a request, µs": f"{phase.cpu_microseconds_per_request:,.0f}",
            "Latency p50, ms": f"{phase.latency_ms.p50:,.2f}",
            "Latency p90, ms": f"{phase.latency_ms.p90:,.2f}",
            "Latency p99, ms": f"{phase.latency_ms.p99:,.2f}",
            "Latency max, ms": f"{phase.latency_ms.max:,.2f}",
            "Worker busy": f"{phase.worker_busy:.0%}",
            "Load busy": f"{phase.load_busy:.0%}",
        }
        for phase in (report.saturated, report.paced)
    ]
    rows = ((name, *(column[name] for column in columns)) for name in columns[0])
    print_table(("Phase", ">Saturated", ">Paced"), rows)
    print()
    if report.plugins:
        costs = (
            (
                p.plugin,
                p.hook,
                p.calls,
                p.errors,
                f"{p.microseconds_per_batch:,.1f}",
                f"{p.microseconds_per_record:,.2f}",
            )
            for p in report.plugins
        )
        print_table(("Plugin", "Hook", ">Calls", ">Errors", ">µs a batch", ">µs a record"), costs)
    else:
        print("No plugin ran but quota, metering and audit, which are in the CPU a request.")
    books = report.ledger
    if books.by_reason:
        print()
        reasons = ((held.outcome, held.reason, held.events) for held in books.by_reason)
        print_table(("Outcome", "Reason", ">Events"), reasons)
    print(
        f"\nOf {books.sent_events:,} events, {books.accepted_events:,} were accepted. The ledger"
        f" {'differs from' if books.differences else 'agrees with'} the senders and the backend."
    )
    for warning in report.warnings:
        print(f"Warning: {warning}")
