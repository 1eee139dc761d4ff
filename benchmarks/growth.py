"""How Tidegate's costs grow. Each function gives a table, its heading first."""

from collections.abc import Iterator
from statistics import median
from typing import Final

from benchmarks.gateway import Tidegate
from benchmarks.load import Workload
from benchmarks.proxying import Row
from benchmarks.rounds import Rig, cpu_ratio, medians

_MANY: Final = 10_000


def tenants(rig: Rig, seconds: int) -> Iterator[Row]:
    """By the number of tenants, all capped and sending 100 OTLP records. CPU a request in µs"""
    yield "tenants", "Tidegate", "to one tenant (range)", "database", "worker MB"
    gateways = [rig.keep(Tidegate(rig.folder, rig.backend, tenants=n)) for n in (1, _MANY)]
    workload, sent = Workload(rig.folder, "otlp", 100), 0.0
    # A tenant's first batch takes a lease, which it then keeps.
    while sent < _MANY:
        sent += rig.run(gateways[1], workload, seconds).requests_per_second * seconds
    one, many = rig.alternate([(gateway, workload) for gateway in gateways], seconds)
    for gateway, rounds in zip(gateways, (one, many), strict=True):
        usual = medians(rounds)
        yield (
            *(f"{gateway.tenants:,}", f"{usual.cpu * 1e6:.0f}"),
            "-" if rounds is one else cpu_ratio(many, one),
            *(f"{usual.database_cpu * 1e6:.0f}", f"{gateway.memory() / 1e6:.0f}"),
        )


def sizes(rig: Rig, seconds: int) -> Iterator[Row]:
    """By the size of a batch. Memory is the worker's peak and its counting process's"""
    yield "format", "records", "CPU µs", "to a tenth (range)", "MB", "MB over idle"
    for name in ("json", "otlp"):
        # A gateway for each size, since a process keeps the memory that it has used.
        entrants = [
            (rig.keep(Tidegate(rig.folder, rig.backend)), Workload(rig.folder, name, records))
            for records in (100, 1000, 10_000)
        ]
        idle = [gateway.memory() for gateway, _ in entrants]
        found = rig.alternate(entrants, seconds)
        for n, (gateway, workload) in enumerate(entrants):
            peak = gateway.memory("VmHWM")
            gateway.stop()
            yield (
                *(name, f"{workload.records:,}", f"{medians(found[n]).cpu * 1e6:,.0f}"),
                cpu_ratio(found[n], found[n - 1]) if n else "-",
                *(f"{peak / 1e6:.0f}", f"{(peak - idle[n]) / 1e6:.1f}"),
            )


def starts(rig: Rig) -> Iterator[Row]:
    """Seconds from `tidegate serve` to ready, the embedded database included"""
    yield "keys", "first start", "later starts", "idle worker MB"
    for keys in (1, _MANY):
        gateway = rig.keep(Tidegate(rig.folder, rig.backend, tenants=keys))
        later = median(gateway.restart() for _ in range(rig.rounds))
        first = f"{gateway.first_start_seconds:.1f}" if keys == 1 else "-"
        yield f"{keys:,}", first, f"{later:.1f}", f"{gateway.memory() / 1e6:.0f}"
        gateway.stop()
