"""Figures, times and names as the pages show them. Nothing that is rounded here is stored."""

import json
from collections.abc import Callable
from datetime import UTC, date, datetime
from decimal import ROUND_HALF_UP, Context, Decimal
from typing import Any, Final

import msgspec

from tidegate.control.overview import NEAR
from tidegate.control.plane import now
from tidegate.control.standing import Standing
from tidegate.entitlements import quotas
from tidegate.entitlements.capabilities import BUILT_IN

Number = int | float | Decimal

_SIZES: Final = ("B", "kB", "MB", "GB", "TB", "PB", "EB")
_COUNTS: Final = ("", "k", "M", "B", "T")
_SYMBOLS: Final = {"USD": "$", "EUR": "€", "GBP": "£"}
_WIDE: Final = Context(prec=80, rounding=ROUND_HALF_UP)
_TITLES: Final = {
    "ingestion.max_bytes_monthly": "Log volume per month",
    "ingestion.max_events_monthly": "Log events per month",
    "ingestion.max_bytes_daily": "Log volume per day",
    "ingestion.max_events_daily": "Log events per day",
    "storage.max_bytes": "Stored logs",
    "tracing.max_spans_monthly": "Spans per month",
    "tracing.max_spans_daily": "Spans per day",
    "metrics.max_datapoints_monthly": "Data points per month",
    "metrics.max_series_daily": "Unique series per day",
    "telemetry.max_bytes_monthly": "All telemetry per month",
}


def _scaled(value: Number, units: tuple[str, ...]) -> tuple[str, str]:
    """To three significant digits."""
    scaled, power = float(value), 0
    while abs(scaled) >= 999.5 and power < len(units) - 1:
        scaled, power = scaled / 1000, power + 1
    return f"{scaled:,.0f}" if abs(scaled) >= 99.95 else f"{scaled:.3g}", units[power]


def size(value: Number) -> str:
    return " ".join(_scaled(value, _SIZES))


def brief(value: Number) -> str:
    return "".join(_scaled(value, _COUNTS))


def count(value: Number) -> str:
    return f"{int(value):,}" if value == int(value) else f"{value:,.3f}".rstrip("0").rstrip(".")


def plural(value: int, one: str, many: str = "") -> str:
    return f"{value:,} {one if value == 1 else many or one + 's'}"


def rate(value: float) -> str:
    if 0 < value < 0.05:
        return "<0.1"
    return f"{value:,.0f}" if value >= 9.95 or not value else f"{value:.1f}"


def money(value: Number | str, currency: str | None = None, places: int = 2) -> str:
    exact, unit = Decimal(str(value)), Decimal(1).scaleb(-places)
    rounded = _WIDE.quantize(abs(exact), unit)
    sign = "<" if exact > 0 and not rounded else "-" if exact < 0 and rounded else ""
    figure = f"{unit if sign == '<' else rounded:,f}"
    if currency in _SYMBOLS:
        return f"{sign}{_SYMBOLS[currency]}{figure}"
    return f"{sign}{figure} {currency or ''}".rstrip()


def price(value: str, currency: str) -> str:
    """Not rounded."""
    return money(value, currency, max(2, len(value.partition(".")[2].rstrip("0"))))


def amount(value: Number, unit: str) -> str:
    if unit == "bytes":
        return size(value)
    if unit == "money":
        return money(value)
    return brief(value) if value >= 1_000_000 else count(value)


def typed(value: Number | None, in_bytes: bool = False) -> str:
    """For a field: exact, and read back as the same value."""
    if value is None:
        return ""
    if value != int(value):
        return f"{Decimal(str(value)):f}"
    whole = int(value)
    for power in range(5, 0, -1) if in_bytes else ():
        if whole >= 1000**power and whole * 100 % 1000**power == 0:
            return f"{Decimal(whole) / 1000**power:f} {_SIZES[power]}"
    return f"{whole:,}"


def percent(share: float) -> str:
    """Rounded down, so that 100% is never shown of a limit that has room."""
    whole = int(share * 100 + 1e-9)
    return "<1%" if share > 0 and not whole else f"{whole:,}%"


def state(standing: Standing) -> tuple[str, str]:
    """A colour, and the words that say the same."""
    if standing.limit is None:
        return "plain", "Unlimited"
    if standing.blocked:
        return "red", "Blocked"
    if standing.share >= 1:
        return "red", "Over limit" if standing.share > 1 else "At limit"
    return ("amber", "Near limit") if standing.share >= NEAR else ("green", "OK")


def title(capability: str) -> str:
    quota = quotas.ALL.get(capability)
    if quota is None or capability in _TITLES:
        known = BUILT_IN.get(capability)
        return _TITLES.get(capability) or (known.description if known else capability)
    if quota.kind == "budget":
        return f"Budget per {quota.period}"
    if quota.kind == "quota":
        return quota.description
    return f"{quota.kind.capitalize()} on {quota.signals[0]} per {quota.period}"


def reason(code: str) -> str:
    name = code.removeprefix("capability.").removesuffix(".exceeded")
    return f"{title(name)} exceeded" if name in quotas.ALL else code


def day(value: date, with_other_year: bool = True) -> str:
    year = f" {value.year}" if with_other_year and value.year != now().year else ""
    return f"{value.day} {value:%b}{year}"


def moment(value: datetime) -> str:
    value = value.astimezone(UTC)
    return f"{day(value)}, {value:%H:%M:%S}"


def ago(value: datetime) -> str:
    seconds = (now() - value).total_seconds()
    for length, unit in ((86_400, "day"), (3600, "hour"), (60, "minute")):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f} {unit}s ago"
    return "Just now"


def duration(seconds: float) -> str:
    if seconds >= 0.9995:
        return f"{seconds:,.1f} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 0.0009995 else f"{seconds * 1e6:.0f} µs"


def pretty(value: object) -> str:
    return json.dumps(msgspec.to_builtins(value), indent=2, ensure_ascii=False)


FILTERS: Final[dict[str, Callable[..., Any]]] = {
    function.__name__: function
    for function in (
        *(size, brief, count, rate, money, price, amount, typed, percent, state),
        *(plural, reason, day, moment, ago, duration, pretty),
    )
} | {"capability": title}
