"""Runs the benchmarks and prints Markdown tables. docs/performance.md explains them."""

import argparse
import os
import platform
from collections.abc import Callable, Iterable, Iterator
from typing import Final

from benchmarks import growth, parts, proxying
from benchmarks.load import NAMES
from benchmarks.proxying import Row
from benchmarks.rounds import rig
from benchmarks.servers import OTHER_CORES

_HEADLINE: Final = ("json", "otlp")
_TABLES: Final = ("cpu", "metering", "latency", "tenants", "sizes", "starts", "parts")


def _print(title: str | None, rows: Iterable[Row]) -> None:
    print(f"\n{title}\n")
    for n, row in enumerate(rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
        if n == 0:
            print(f"|{'---|' * len(row)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(_TABLES)}; all by default")
    parser.add_argument("--formats", nargs="+", choices=NAMES, default=NAMES, help="for cpu, parts")
    parser.add_argument("--records", nargs="+", type=int, help="batch sizes, for cpu")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=1, help="of the shortest rounds")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(_TABLES):
        parser.error(f"there is no table called {unknown.pop()}")
    if min(arguments.rounds, (seconds := arguments.seconds)) < 1:
        parser.error("--rounds and --seconds are at least 1")

    cases = [
        (name, records)
        for name in arguments.formats
        for records in arguments.records or ((1, 100, 1000) if name in _HEADLINE else (100,))
    ]
    # A 99th percentile, and work that recurs every few seconds, need longer rounds.
    loaded: dict[str, tuple[Callable[..., Iterator[Row]], tuple[object, ...]]] = {
        "cpu": (proxying.cpu, (cases, seconds)),
        "metering": (proxying.metering, (seconds,)),
        "latency": (proxying.latency, (3 * seconds,)),
        "tenants": (growth.tenants, (10 * seconds,)),
        "sizes": (growth.sizes, (seconds,)),
        "starts": (growth.starts, ()),
    }
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}.")
    print(f"Medians of {arguments.rounds} rounds. A round whose ledger is wrong ends the run.")
    os.sched_setaffinity(0, OTHER_CORES)
    for table in arguments.tables or _TABLES:
        if table == "parts":
            _print(parts.formats.__doc__, parts.formats(arguments.formats))
            _print(parts.batches.__doc__, parts.batches())
            continue
        measure, terms = loaded[table]
        with rig(arguments.rounds) as servers:
            _print(measure.__doc__, measure(servers, *terms))


main()
