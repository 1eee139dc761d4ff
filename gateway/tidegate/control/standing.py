"""How near organizations are to each limit: quotas, caps, blocking budgets and meters."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Final

from tidegate.control import capability_use, reported
from tidegate.control.access import Role
from tidegate.control.plane import Plane, now
from tidegate.control.shapes import Shape, TenantQuery
from tidegate.entitlements import quotas
from tidegate.entitlements.capabilities import BUILT_IN
from tidegate.entitlements.windows import midnight
from tidegate_storage import alerts, caps, entitlements, leases, overview
from tidegate_storage.alerts import Refused
from tidegate_storage.caps import MONEY_SCALE
from tidegate_storage.database import Connection
from tidegate_storage.rows import Entitlement, Measure

_RECENT_REFUSALS: Final = timedelta(minutes=15)


class Standing(Shape, frozen=True):
    capability: str
    # Empty for the whole organization.
    project_id: str
    # Empty for a meter that has none.
    unit: str
    used: Decimal
    # With its top-ups, and without its grace. None is unlimited.
    limit: Decimal | None
    enforced: bool = True
    # Nothing is left, or too little for the batches that were refused lately.
    blocked: bool = False
    resets_at: datetime | None = None

    @property
    def share(self) -> float:
        if self.limit is None:
            return 0.0
        return float(self.used / self.limit) if self.limit else float(self.blocked or self.used > 0)

    @property
    def nearness(self) -> tuple[bool, bool, float]:
        return self.blocked, self.limit is not None, self.share


async def name_of(plane: Plane, organization_id: str) -> str:
    async with plane.reading(Role.VIEWER, organization_id) as connection:
        return await overview.name_of(connection, organization_id)


async def has_sent(plane: Plane, organization_id: str | None) -> bool:
    """Whether the organization, or with None any, has ever sent a batch."""
    async with plane.reading(Role.VIEWER, organization_id) as connection:
        return await overview.any_usage(connection, organization_id)


async def of(plane: Plane, tenant: TenantQuery) -> list[Standing]:
    """Every limit that bears on the tenant, the nearest first, and then its unlimited quotas."""
    id, project_id = tenant.ids
    async with plane.reading(Role.VIEWER, id, project_id) as connection:
        limits = await _limits(connection, [id])
        limits = [e for e in limits if not project_id or e.project_id in ("", project_id)]
        limited = {e.capability for e in limits if e.project_id in ("", project_id)}
        limits += [Entitlement(id, project_id, n, None) for n in quotas.QUOTAS if n not in limited]
        found = await _measure(connection, limits)
    return sorted(found[id], key=lambda standing: standing.nearness, reverse=True)


async def besides_ingest(
    plane: Plane, organization_id: str
) -> tuple[list[Standing], list[Standing]]:
    """The limits on what the gateway counts, such as keys; and the reported meters in use."""
    async with plane.reading(Role.VIEWER, organization_id) as connection:
        uses = await capability_use.uses(connection, organization_id, "")
    counts, meters = [], []
    for use in uses:
        used, limit = Decimal(str(use.current)), use.limit
        found = Standing(
            *(use.capability, "", use.unit, used, None if limit is None else Decimal(str(limit))),
            enforced=use.mode == "enforce",
            resets_at=use.resets_at,
        )
        if use.kind == "limit" and used and limit is not None:
            counts.append(found)
        elif use.capability not in BUILT_IN and (used or limit is not None):
            meters.append(found)
    return counts, meters


async def nearest(connection: Connection, organization_ids: Sequence[str]) -> dict[str, Standing]:
    """Of those that have a limit on their ingest, or a threshold on a meter."""
    found = await _measure(connection, await _limits(connection, organization_ids))
    for gauge in await reported.limited_gauges(connection, organization_ids, now()):
        meter = Standing(gauge.capability, "", "", gauge.used, gauge.threshold)
        found.setdefault(gauge.organization_id, []).append(meter)
    return {id: max(each, key=lambda standing: standing.nearness) for id, each in found.items()}


async def _limits(connection: Connection, organization_ids: Sequence[str]) -> list[Entitlement]:
    own = await entitlements.of(connection, organization_ids, now())
    every = (e for found in (await caps.complete(connection, own)).values() for e in found)
    return [e for e in every if e.limit is not None and e.capability in quotas.ALL]


async def _measure(connection: Connection, limits: list[Entitlement]) -> dict[str, list[Standing]]:
    at = now()
    refusals: defaultdict[tuple[str, str], list[Refused]] = defaultdict(list)
    ids = list({e.organization_id for e in limits})
    for refused in await alerts.refusals(connection, ids, at - _RECENT_REFUSALS):
        refusals[refused.organization_id, refused.reason].append(refused)
    measures = [quotas.measure(e, at.timestamp()) for e in limits]
    found = defaultdict(list)
    totals = await leases.used(connection, measures)
    for e, measure, used in zip(limits, measures, totals, strict=True):
        own = refusals.get((e.organization_id, quotas.ALL[e.capability].exceeded), [])
        found[e.organization_id].append(_standing(e, measure, used, own, at.timestamp()))
    return found


def _standing(
    e: Entitlement, measure: Measure, used: int, refusals: list[Refused], at: float
) -> Standing:
    quota, account = quotas.ALL[e.capability], measure.account
    room = quotas.cap(e, account, at) - used
    enforced = e.mode == "enforce"
    too_little = any(
        e.project_id in ("", refused.project_id)
        and refused.day >= account.window_start
        and _size(e, refused) > room * refused.batches
        for refused in refusals
    )
    scale = MONEY_SCALE if quota.kind == "budget" else 1
    extra = sum(top_up.amount for top_up in quotas.top_ups(e, account, at))
    return Standing(
        e.capability,
        e.project_id,
        quota.unit,
        Decimal(used) / scale,
        None if e.limit is None else Decimal(e.limit + extra) / scale,
        enforced,
        enforced and (room <= 0 or too_little),
        None if quota.kind == "storage" else midnight(measure.window_end),
    )


def _size(e: Entitlement, refused: Refused) -> int:
    """In the account's unit."""
    if e.prices:
        own = (price.per_byte for price in e.prices if price.project_id == refused.project_id)
        return refused.bytes * max(own, default=0)
    return refused.bytes if quotas.ALL[e.capability].in_bytes else refused.events
