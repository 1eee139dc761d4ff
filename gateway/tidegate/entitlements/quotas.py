"""The quotas that can be set, the meters that they count, and what a setting adds up to."""

from collections.abc import Iterator
from datetime import date
from typing import Final, Literal, NamedTuple

from tidegate.entitlements.windows import Period, window
from tidegate_storage.quota_names import STORAGE_QUOTA, budget_name, cap_name
from tidegate_storage.rows import Account, Basis, Entitlement, Measure, TopUp

LARGEST: Final = 2**63 - 1


class Meter(NamedTuple):
    name: str
    signal: str
    in_bytes: bool


METERS: Final = (
    Meter("logs.ingested.bytes", "logs", True),
    Meter("logs.ingested.events", "logs", False),
    Meter("spans.ingested", "traces", False),
    Meter("spans.ingested.bytes", "traces", True),
    Meter("metrics.ingested.datapoints", "metrics", False),
    Meter("metrics.ingested.bytes", "metrics", True),
)

# The ledger files a plugin's meter under this signal, with the meter's name as the reason.
PLUGIN_METERS: Final = "plugin"


# Gauges: each day has a level, which is not a sum of batches.
STORAGE_METER: Final = "storage.snapshot"
SERIES_METER: Final = "metrics.cardinality"

# Stored bytes have one account for all time, so that leases on them hold across midnight.
_FOR_GOOD: Final = date(1970, 1, 1)
_SIGNALS: Final = ("logs", "traces", "metrics")
_BASES: Final[dict[str, Basis]] = {"bytes": "bytes", "series": "series", "money": "cost"}


class Quota(NamedTuple):
    name: str
    period: Period
    signals: tuple[str, ...]
    unit: str
    kind: Literal["quota", "storage", "soft cap", "hard cap", "budget"] = "quota"

    @property
    def in_bytes(self) -> bool:
        return self.unit == "bytes"

    @property
    def basis(self) -> Basis:
        return "stored" if self.kind == "storage" else _BASES.get(self.unit, "events")

    @property
    def exceeded(self) -> str:
        """The code of a refusal."""
        return f"capability.{self.name}.exceeded"

    @property
    def description(self) -> str:
        if self.kind == "storage":
            return "Bytes of logs within the organization's retention"
        what = f"{self.unit.capitalize()} of {', '.join(self.signals)} accepted"
        return f"{'Unique series' if self.unit == 'series' else what} per UTC {self.period}"


def _by_name(*quotas: Quota) -> dict[str, Quota]:
    return {quota.name: quota for quota in quotas}


def _caps(*, soft: bool) -> Iterator[Quota]:
    for product in _SIGNALS:
        unit = "series" if product == "metrics" else "bytes"
        for period in ("month", "day"):
            name = cap_name(product, period, soft=soft)
            yield Quota(name, period, (product,), unit, "soft cap" if soft else "hard cap")


# Those that the operator sets as entitlements.
QUOTAS: Final = _by_name(
    Quota("ingestion.max_bytes_monthly", "month", ("logs",), "bytes"),
    Quota("ingestion.max_events_monthly", "month", ("logs",), "events"),
    Quota(STORAGE_QUOTA, "day", ("logs",), "bytes", "storage"),
    Quota("tracing.max_spans_monthly", "month", ("traces",), "spans"),
    Quota("metrics.max_datapoints_monthly", "month", ("metrics",), "data points"),
    Quota("telemetry.max_bytes_monthly", "month", _SIGNALS, "bytes"),
    Quota("ingestion.max_bytes_daily", "day", ("logs",), "bytes"),
    Quota("ingestion.max_events_daily", "day", ("logs",), "events"),
    Quota("tracing.max_spans_daily", "day", ("traces",), "spans"),
    Quota("metrics.max_series_daily", "day", ("metrics",), "series"),
)

# With those that follow from caps and budgets. In the order checked: a batch that is over several
# is refused under the first.
ALL: Final = QUOTAS | _by_name(
    *_caps(soft=True),
    *_caps(soft=False),
    Quota(budget_name("month"), "month", _SIGNALS, "money", "budget"),
    Quota(budget_name("year"), "year", _SIGNALS, "money", "budget"),
)


def measure(entitlement: Entitlement, now: float) -> Measure:
    """The account that usage at `now` is charged to under this entitlement."""
    quota = ALL[entitlement.capability]
    start, end = window(quota.period, now)
    if quota.kind == "storage":
        start = _FOR_GOOD
    account = Account(entitlement.organization_id, entitlement.project_id, quota.name, start)
    return Measure(account, end, quota.signals, quota.basis)


def top_ups(entitlement: Entitlement, account: Account, now: float) -> Iterator[TopUp]:
    for top_up in entitlement.top_ups:
        same_window = top_up.window_start.date() == account.window_start
        if same_window and now < top_up.expires_at.timestamp():
            yield top_up


def grace(limit: int, percent: int) -> int:
    """How far past its limit a quota may go, rounded down."""
    return limit * percent // 100


def cap(entitlement: Entitlement, account: Account, now: float) -> int:
    """The most that the account may reach: the limit, its grace, and the top-ups in force."""
    if entitlement.limit is None:
        return LARGEST
    if ALL[entitlement.capability].kind == "budget":
        return entitlement.limit
    graced = entitlement.limit + grace(entitlement.limit, entitlement.grace_percent)
    return min(LARGEST, graced + sum(t.amount for t in top_ups(entitlement, account, now)))
