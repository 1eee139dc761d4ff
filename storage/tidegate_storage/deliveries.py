"""The queue of webhook deliveries, which is also their log.

Whoever locks both an endpoint and its deliveries locks the endpoint first.
"""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Final, Literal, NamedTuple

import msgspec
from msgspec import Struct, field

from tidegate_storage.aging import Aged
from tidegate_storage.database import Connection
from tidegate_storage.outbox import EVENT_COLUMNS, StoredEvent, stored_event

Status = Literal["pending", "delivered", "failed"]

_ATTEMPTS_KEPT: Final = 20

OLD: Final = Aged(
    "deliveries",
    "created_at < $1 AND (due_at IS NULL"
    " OR NOT (SELECT enabled FROM webhooks w WHERE w.id = webhook_id))",
)


class Attempt(Struct, frozen=True, rename="camel"):
    time: datetime
    milliseconds: int = field(name="latencyMs")
    status_code: int | None
    # None if it succeeded.
    error: str | None
    # The start of the reply's body.
    reply: str


class Delivery(Struct, frozen=True, rename="camel"):
    id: str
    status: Status
    next_attempt_at: datetime | None
    attempts: list[Attempt]
    event: StoredEvent


class Waiting(NamedTuple):
    webhook_id: str
    organization_id: str | None
    failing: bool
    # How many deliveries are due, counted no further than a node would start at once.
    due: int


class Claimed(NamedTuple):
    id: int
    claim: str
    failures: int
    webhook_id: str
    organization_id: str | None
    url: str
    trusted: bool
    failing_since: datetime | None
    secrets: list[str]
    event: StoredEvent


# Steps through the index from one endpoint to the next, so a backlog is never read, nor is an
# endpoint that has nothing pending.
_WAITING: Final = """
WITH RECURSIVE head AS (
    (SELECT webhook_id, due_at FROM deliveries WHERE due_at IS NOT NULL
     ORDER BY webhook_id, due_at LIMIT 1)
    UNION ALL
    SELECT next.* FROM head, LATERAL (
        SELECT webhook_id, due_at FROM deliveries
        WHERE due_at IS NOT NULL AND webhook_id > head.webhook_id
        ORDER BY webhook_id, due_at LIMIT 1) next
)
SELECT w.id, w.organization_id, w.failing_since IS NOT NULL, (
    SELECT count(*) FROM (
        SELECT FROM deliveries WHERE webhook_id = w.id AND due_at <= now()
        ORDER BY due_at LIMIT 4) due)
FROM head JOIN webhooks w ON w.id = head.webhook_id
WHERE head.due_at <= now() AND w.enabled AND w.paused_until <= now()
ORDER BY w.failing_since IS NOT NULL, head.due_at LIMIT 2000
"""

_CLAIM: Final = f"""
WITH claimed AS (
    UPDATE deliveries SET claim = gen_random_uuid(), due_at = now() + make_interval(secs => $3)
    WHERE id = ANY (ARRAY(
        SELECT due.id FROM unnest($1::text[], $2::int[]) AS s (webhook_id, slots), LATERAL (
            SELECT id FROM deliveries WHERE webhook_id = s.webhook_id AND due_at <= now()
            ORDER BY due_at LIMIT s.slots FOR UPDATE SKIP LOCKED) due))
    RETURNING id, claim, failures, webhook_id, event_id
)
SELECT d.id, d.claim, d.failures, w.id, w.organization_id, w.url, w.trusted, w.failing_since,
    CASE WHEN w.old_secret_until > now() THEN ARRAY[w.secret, w.old_secret]
        ELSE ARRAY[w.secret] END,
    {EVENT_COLUMNS}
FROM claimed d JOIN webhooks w ON w.id = d.webhook_id JOIN outbox e ON e.id = d.event_id
ORDER BY d.id
"""


async def waiting(connection: Connection) -> list[Waiting]:
    """The endpoints that have deliveries due: the healthy first, then the longest waiting."""
    return [Waiting(*row) for row in await connection.fetch(_WAITING)]


async def claim(connection: Connection, shares: Mapping[str, int], term: float) -> list[Claimed]:
    rows = await connection.fetch(_CLAIM, list(shares), list(shares.values()), term)
    return [Claimed._make((*row[:9], stored_event(row[9:]))) for row in rows]


async def extend(connection: Connection, held: Sequence[Claimed], term: float) -> None:
    """A term of 0 gives them up."""
    await connection.execute(
        """
        UPDATE deliveries SET due_at = now() + make_interval(secs => $3) WHERE id = ANY (ARRAY(
            SELECT id FROM deliveries WHERE id = ANY ($1) AND claim = ANY ($2)
            FOR UPDATE SKIP LOCKED))
        """,
        [delivery.id for delivery in held],
        [delivery.claim for delivery in held],
        term,
    )


async def record(
    connection: Connection, delivery: Claimed, attempt: Attempt, delay: float | None, pause: float
) -> None:
    """Logs the attempt. It decides what comes next only if the claim still stands.

    A failure is tried again in `delay` seconds, if any. The endpoint gets nothing for `pause`.
    """
    failed = attempt.error is not None
    await connection.execute(
        """
        UPDATE webhooks SET failing_since = CASE WHEN $3 THEN coalesce(failing_since, now()) END,
            paused_until = greatest(paused_until, now() + make_interval(secs => $4))
        WHERE id = $1 AND url = $2 AND ($4 > 0 OR $3 = (failing_since IS NULL))
        """,
        *(delivery.webhook_id, delivery.url, failed, pause),
    )
    await connection.execute(
        f"""
        UPDATE deliveries SET attempts = $2::text::jsonb || (attempts - {_ATTEMPTS_KEPT - 1})
        WHERE id = $1 AND NOT attempts @> $2::text::jsonb
        """,
        delivery.id,
        msgspec.json.encode([attempt]).decode(),
    )
    status: Status = "delivered" if not failed else "failed" if delay is None else "pending"
    await connection.execute(
        """
        UPDATE deliveries SET status = $3, claim = NULL, failures = failures + $4,
            due_at = now() + make_interval(secs => $5)
        WHERE id = $1 AND claim = $2
        """,
        *(delivery.id, delivery.claim, status, int(failed)),
        None if delay is None else max(delay, pause),
    )


async def resend(connection: Connection, webhook_id: str, id: int | None) -> int:
    """One delivery, or with no id all whose last attempt failed. Lifts the endpoint's pause."""
    await connection.execute(
        "UPDATE webhooks SET paused_until = '-infinity' WHERE id = $1", webhook_id
    )
    which = "$2::bigint IS NULL AND status <> 'delivered' AND failures > 0 AND claim IS NULL"
    done = await connection.execute(
        "UPDATE deliveries SET status = 'pending', due_at = now(), claim = NULL, failures = 0"
        f" WHERE webhook_id = $1 AND {which if id is None else 'id = $2'}",
        webhook_id,
        id,
    )
    return int(done.split()[-1])


async def page(
    connection: Connection, webhook_id: str, status: Status | None, before: int | None, limit: int
) -> list[Delivery]:
    """Newest first, as are the attempts of each."""
    rows = await connection.fetch(
        f"""
        SELECT d.id::text, d.status, d.due_at, d.attempts, {EVENT_COLUMNS}
        FROM deliveries d JOIN outbox e ON e.id = d.event_id
        WHERE d.webhook_id = $1 AND d.status = coalesce($2, d.status) AND d.id < $3
        ORDER BY d.id DESC LIMIT $4
        """,
        *(webhook_id, status, before or 2**63 - 1, limit),
    )
    return [
        Delivery(id, state, due, msgspec.json.decode(log, type=list[Attempt]), stored_event(event))
        for id, state, due, log, *event in rows
    ]


async def backlog(connection: Connection) -> tuple[int, float, int]:
    """Pending deliveries, seconds that a healthy endpoint has been kept waiting, failing ones."""
    ((pending, overdue, failing),) = await connection.fetch(
        """
        SELECT count(*),
            greatest(0, extract(epoch FROM now() - min(d.due_at)
                FILTER (WHERE w.failing_since IS NULL AND w.paused_until <= now())))::float8,
            (SELECT count(*) FROM webhooks WHERE enabled AND failing_since IS NOT NULL)
        FROM deliveries d JOIN webhooks w ON w.id = d.webhook_id
        WHERE d.due_at IS NOT NULL AND w.enabled
        """
    )
    return pending, overdue, failing
