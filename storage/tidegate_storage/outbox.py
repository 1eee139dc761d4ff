"""Events, each stored with its deliveries in the transaction that it tells of."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, Final

import msgspec
from msgspec import Struct

from tidegate_storage.aging import Aged
from tidegate_storage.database import Connection

EVENT_COLUMNS: Final = "e.public_id, e.name, e.type, e.time, e.organization_id, e.data"

# An event stays for as long as a delivery of it does.
OLD: Final = Aged(
    "outbox", "time < $1 AND NOT EXISTS (SELECT FROM deliveries d WHERE d.event_id = outbox.id)"
)
# Never as of a later time: that would announce the present windows a second time.
OLD_KEYS: Final = Aged("event_keys", "expires_at < least($1, now() - interval '1 day')")


class StoredEvent(Struct, frozen=True, rename="camel"):
    """As JSON, this is the body of a webhook."""

    id: str
    name: str
    type: str
    timestamp: datetime
    organization_id: str | None
    data: dict[str, Any]


def stored_event(row: Sequence[Any]) -> StoredEvent:
    """From `EVENT_COLUMNS`."""
    id, name, type, time, organization_id, data = row
    return StoredEvent(id, name, type, time, organization_id, msgspec.json.decode(data))


# The deliveries are made here, and not by a reader of the outbox, which would miss an event that
# commits after one with a higher id. The lock skips an endpoint that is being deleted.
_ADD: Final = """
WITH key AS (
    INSERT INTO event_keys SELECT coalesce($1::text, ''), $2::text, $5::text, $6::timestamptz
    WHERE $5::text IS NOT NULL
    ON CONFLICT DO NOTHING RETURNING 1
), listeners AS MATERIALIZED (
    SELECT id FROM webhooks w
    WHERE (organization_id = $1 OR organization_id IS NULL) AND enabled
      AND CASE WHEN $7 THEN events && ARRAY[$2, $3::text] ELSE events = '{}' OR EXISTS (
          SELECT FROM unnest(w.events) wanted, unnest(ARRAY[$2, $3]) given
          WHERE given = wanted OR right(wanted, 1) = '*' AND starts_with(given, left(wanted, -1))
      ) END
    FOR KEY SHARE
), event AS (
    INSERT INTO outbox (organization_id, name, type, data)
    SELECT $1, $2, $3, $4::text::json
    WHERE ($5 IS NULL OR EXISTS (SELECT FROM key)) AND (NOT $7 OR EXISTS (SELECT FROM listeners))
    RETURNING id
), fanned AS (
    INSERT INTO deliveries (webhook_id, event_id) SELECT l.id, e.id FROM listeners l, event e
)
SELECT EXISTS (SELECT FROM event)
"""


async def add(
    connection: Connection,
    organization_id: str | None,
    name: str,
    type: str,
    data: str,
    *,
    once: str | None = None,
    until: datetime | None = None,
    on_request: bool = False,
) -> bool:
    """With `on_request`, it is stored only if an endpoint asks for it by its whole name."""
    return bool(
        await connection.fetchval(_ADD, organization_id, name, type, data, once, until, on_request)
    )


async def add_for(
    connection: Connection,
    webhook_id: str,
    organization_id: str | None,
    name: str,
    type: str,
    data: str,
) -> int:
    """An event for one endpoint. Gives the id of its delivery."""
    delivery_id: int = await connection.fetchval(
        """
        WITH event AS (
            INSERT INTO outbox (organization_id, name, type, data)
            VALUES ($2, $3, $4, $5::text::json) RETURNING id
        )
        INSERT INTO deliveries (webhook_id, event_id) SELECT $1, id FROM event RETURNING id
        """,
        *(webhook_id, organization_id, name, type, data),
    )
    return delivery_id


async def page(
    connection: Connection,
    organization_id: str | None,
    names: Sequence[str] | None,
    start: datetime | None,
    end: datetime | None,
    before: int | None,
    limit: int,
) -> list[tuple[int, StoredEvent]]:
    """Newest first, each with its position. None matches anything, and times are inclusive."""
    wanted = {
        "organization_id = {}": organization_id,
        "name = ANY ({})": names,
        "time >= {}": start,
        "time <= {}": end,
        "id < {}": before,
    }
    given = {test: value for test, value in wanted.items() if value is not None}
    tests = " AND ".join(test.format(f"${n}") for n, test in enumerate(given, 1)) or "true"
    rows = await connection.fetch(
        f"SELECT id, {EVENT_COLUMNS} FROM outbox e WHERE {tests} ORDER BY id DESC LIMIT {limit:d}",
        *given.values(),
    )
    return [(row[0], stored_event(row[1:])) for row in rows]


async def announced(
    connection: Connection, organization_ids: Sequence[str], unexpired_at: datetime
) -> list[tuple[str, str]]:
    """The organization and the key of each once-only event."""
    rows = await connection.fetch(
        "SELECT organization_id, key FROM event_keys"
        " WHERE organization_id = ANY ($1) AND expires_at > $2",
        organization_ids,
        unexpired_at,
    )
    return [(organization_id, key) for organization_id, key in rows]


async def count_old(connection: Connection, before: datetime, going: Aged, by: datetime) -> int:
    """The events that are `OLD` once the deliveries that are `going` as of `by` have gone."""
    query = f"""
        SELECT count(*) FROM outbox WHERE time < $2 AND NOT EXISTS (
            SELECT FROM deliveries WHERE event_id = outbox.id AND ({going.condition}) IS NOT TRUE)
    """
    return int(await connection.fetchval(query, by, before))
