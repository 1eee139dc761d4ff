"""Tidegate beside vmauth and nginx. Each function gives a table, its heading first."""

import time
from collections.abc import Iterator, Sequence
from statistics import median

from benchmarks.gateway import Tidegate
from benchmarks.load import Workload
from benchmarks.rounds import Figures, Rig, cpu_ratio, medians
from benchmarks.servers import Nginx, Vmauth, stolen_seconds

Row = Sequence[object]


def cpu(rig: Rig, cases: Sequence[tuple[str, int]], seconds: int) -> Iterator[Row]:
    """CPU for each request in µs, at full load"""
    yield (
        *("format", "records", "Tidegate", "vmauth", "nginx", "to vmauth (range)"),
        *("to nginx (range)", "records/s", "database"),
    )
    proxies = [rig.keep(kind(rig.folder, rig.backend)) for kind in (Tidegate, Vmauth, Nginx)]
    for name, records in cases:
        workload = Workload(rig.folder, name, records)
        entrants = proxies[:1] if name == "otlp-grpc" else proxies
        ours, *peers = rig.alternate([(proxy, workload) for proxy in entrants], seconds)
        compared = [f"{medians(peer).cpu * 1e6:,.0f}" for peer in peers]
        compared += [cpu_ratio(ours, peer) for peer in peers]
        usual = medians(ours)
        yield (
            *(name, f"{records:,}", f"{usual.cpu * 1e6:,.0f}", *(compared or ["-"] * 4)),
            *(f"{usual.requests_per_second * records:,.0f}", f"{usual.database_cpu * 1e6:.0f}"),
        )


def latency(rig: Rig, seconds: int) -> Iterator[Row]:
    """Latency in ms that a proxy adds to batches of 100, at a part of Tidegate's full load"""
    yield "format", "requests/s", "Tidegate: p50 / p99", "vmauth", "nginx", "time stolen"
    proxies = [rig.keep(kind(rig.folder, rig.backend)) for kind in (Tidegate, Vmauth, Nginx)]
    for name, part in (("json", 2), ("otlp", 2), ("otlp", 10)):
        workload = Workload(rig.folder, name, 100)
        full = median(rig.run(proxies[0], workload, 1).requests_per_second for _ in range(3))
        entrants = [(server, workload) for server in (rig.backend, *proxies)]
        started, stolen = time.monotonic(), stolen_seconds()
        direct, *proxied = rig.alternate(entrants, seconds, full / part)
        share = (stolen_seconds() - stolen) / (time.monotonic() - started)
        rate = medians(proxied[0]).requests_per_second
        added = (_added(rounds, direct) for rounds in proxied)
        yield name, f"{rate:,.0f} of {full:,.0f}", *added, f"{share:.1%}"


def _added(proxied: Sequence[Figures], direct: Sequence[Figures]) -> str:
    pairs = list(zip(proxied, direct, strict=True))
    p50, p99 = median(a.p50 - b.p50 for a, b in pairs), median(a.p99 - b.p99 for a, b in pairs)
    return f"{p50 * 1e3:.2f} / {p99 * 1e3:.2f}"


def metering(rig: Rig, seconds: int) -> Iterator[Row]:
    """CPU for each request in µs, with and without quota, metering, journal and flush"""
    yield "format", "records", "with", "without", "ratio (range)"
    gateways = [rig.keep(Tidegate(rig.folder, rig.backend, metering=on)) for on in (True, False)]
    workload = Workload(rig.folder, "json", 1)
    both = rig.alternate([(gateway, workload) for gateway in gateways], seconds)
    yield "json", 1, *(f"{medians(rounds).cpu * 1e6:.0f}" for rounds in both), cpu_ratio(*both)
