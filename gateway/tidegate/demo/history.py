"""Makes up the demo's past usage, as the entries that workers would have journalled."""

import random
from collections.abc import Iterator, Mapping
from datetime import date, datetime, timedelta
from typing import Final

from msgspec.structs import replace

from tidegate.demo import cast
from tidegate.demo.cast import Member, Project
from tidegate.entitlements.quotas import Quota
from tidegate.entitlements.windows import DAY_SECONDS, midnight
from tidegate_storage.rows import UsageEntry

# More than any month, so that a subscription has always renewed once.
DAYS: Final = 35

_BYTES_EACH: Final = {"logs": 380, "traces": 520, "metrics": 70}
_PER_LOG_EVENT: Final = {"logs": 1.0, "traces": 0.3, "metrics": 0.6}
# A point a minute.
_POINTS_PER_SERIES: Final = 1440
_EVENTS_PER_BATCH: Final = 200
_MICROSECONDS_PER_BATCH: Final = 2400
# Early on a month's first day, there must still be enough usage to stand near a limit.
_LEAST_OF_TODAY: Final = 0.3


def first_day(today: date) -> date:
    return today - timedelta(days=DAYS)


def usage(member: Member, now: datetime) -> list[UsageEntry]:
    """Oldest first, and with no keys or tariffs yet."""
    chance, entries = random.Random(member.id), list[UsageEntry]()
    for n in range(DAYS + 1):
        start = midnight(first_day(now.date()) + timedelta(days=n))
        passed = max(_LEAST_OF_TODAY, min(1.0, (now - start).total_seconds() / DAY_SECONDS))
        growth, weekend = 0.8 + 0.3 * n / DAYS, 0.72 if start.weekday() > 4 else 1
        for project in member.projects:
            events = project.rate * DAY_SECONDS * passed * growth * weekend
            entries += _day(member, project, start, events * chance.uniform(0.92, 1.08))
    return entries


def _day(member: Member, project: Project, start: datetime, logs: float) -> Iterator[UsageEntry]:
    for signal in _BYTES_EACH if project.otlp else ("logs",):
        events = int(logs * _PER_LOG_EVENT[signal])
        whole = UsageEntry(
            *(start.timestamp(), member.id, project.id, "", signal, "accepted", "", 0, 0, 0),
            {service: 12 // n for n, service in enumerate(project.services, 1)},
            {level: share for level, (share, _) in cast.LEVELS.items()} if signal == "logs" else {},
            protocol="otlp" if project.otlp else "json",
            status=200,
        )
        if member is cast.ON_DEMAND:
            dropped = events * whole.levels.pop("debug") // 100
            events -= dropped
            part = replace(whole, outcome="dropped", reason="policy.drop", services={}, levels={})
            yield replace(_sized(part, dropped), batches=0, latency=0)
        yield _sized(whole, events)


def series(entry: UsageEntry) -> int:
    """The unique series behind a day's data points."""
    return entry.events // _POINTS_PER_SERIES


def capped(entries: list[UsageEntry], quota: Quota, limit: int, since: date) -> list[UsageEntry]:
    """As it would have gone under a limit on log events."""
    room, kept = limit, []
    for entry in entries:
        if entry.time < midnight(since).timestamp():
            kept.append(entry)
            continue
        taken = min(room, entry.events)
        room -= taken
        refusal = replace(entry, outcome="rejected", reason=quota.exceeded, status=429)
        rest = _sized(replace(refusal, services={}, levels={}), entry.events - taken)
        kept += [part for part in (_sized(entry, taken), rest) if part.events]
    return kept


def _sized(entry: UsageEntry, events: int) -> UsageEntry:
    batches = -(-events // _EVENTS_PER_BATCH)
    return replace(
        entry,
        batches=batches,
        events=events,
        bytes=events * _BYTES_EACH[entry.signal],
        services=_shared(events, entry.services),
        levels=_shared(events, entry.levels),
        latency=batches * _MICROSECONDS_PER_BATCH,
    )


def _shared(events: int, weights: Mapping[str, int]) -> dict[str, int]:
    whole = sum(weights.values())
    parts = {name: events * weight // whole for name, weight in weights.items()}
    if parts:
        parts[next(iter(parts))] += events - sum(parts.values())
    return parts
