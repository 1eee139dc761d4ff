"""Sums that derive from a record of facts: what it takes to check one, and to put it right."""

from collections.abc import Awaitable, Callable, Sequence
from datetime import date
from typing import Final, NamedTuple

from msgspec import Struct

from tidegate_storage import leases
from tidegate_storage.database import DOORBELL, Connection


class Scope(NamedTuple):
    """Some organizations, and the UTC days [start, end). A window that overlaps them is in it."""

    organization_ids: Sequence[str]
    start: date
    end: date


class Difference(Struct, frozen=True, rename="camel"):
    """A row of a summary that its facts do not bear out. A missing row reads as zeros."""

    summary: str
    organization_id: str
    # The row's day, or the first of its window. None if it has neither.
    day: date | None
    # Which row, as "project=web signal=logs".
    subject: str
    # The figures, as "events=10 bytes=512".
    expected: str
    found: str


class Summary(NamedTuple):
    name: str
    # In a read-only snapshot. Gives at most the number of differences that it is passed.
    compare: Callable[[Connection, Scope, int], Awaitable[list[Difference]]]
    # In a READ COMMITTED transaction of its own, beside live writers but no other repair.
    # Gives how many rows it changed.
    repair: Callable[[Connection, Scope], Awaitable[int]]
    # Whether it sums the ledger by day, and so is compared a few days at a time.
    of_the_ledger: bool = False


# "tgrepair" in ASCII.
_REPAIR_LOCK: Final = 0x7467726570616972


async def lock_repairs(connection: Connection) -> None:
    """Until the transaction ends. Two repairs at once would both make up the same difference."""
    await connection.execute("SELECT pg_advisory_xact_lock($1)", _REPAIR_LOCK)


async def organization_ids(connection: Connection) -> list[str]:
    return [row[0] for row in await connection.fetch("SELECT id FROM organizations ORDER BY id")]


async def tell_workers(connection: Connection, organization_id: str) -> None:
    """Has them hand back what they leased against the old totals, and read the new ones."""
    await leases.lock(connection, [organization_id])
    # Workers follow the tenants whose latest sums are stamped. A row that is locked is about to be.
    await connection.execute(
        """
        WITH recalled AS (UPDATE leases SET recalled = true WHERE organization_id = $1),
        stamped AS (
            UPDATE usage_days SET updated_at = clock_timestamp() WHERE ctid = ANY (ARRAY(
                SELECT ctid FROM usage_days WHERE organization_id = $1 AND day >= current_date - 2
                FOR UPDATE SKIP LOCKED)))
        SELECT pg_notify($2, '')
        """,
        organization_id,
        DOORBELL,
    )
