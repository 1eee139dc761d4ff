"""What only a demo does to its own database."""

from collections.abc import Iterable
from datetime import date, datetime

from tidegate_storage.database import Connection
from tidegate_storage.rows import UsageEntry


async def backdate(connection: Connection, start: datetime, month_end: datetime) -> None:
    """Makes every tenant, budget and subscription date from `start`, and says that this is so."""
    for statement in (
        "UPDATE organizations SET created_at = $1",
        "UPDATE projects SET created_at = $1",
        "UPDATE api_keys SET created_at = $1",
        "UPDATE tariffs SET since = $1",
        "UPDATE budgets SET since = $1, "
        " until = CASE WHEN until IS NOT NULL THEN $1::timestamptz END",
    ):
        await connection.execute(statement, start)
    for statement in (
        "UPDATE subscription_history SET time = $1, period_start = $1, period_end = $2",
        "UPDATE subscriptions SET period_start = $1, period_end = $2",
    ):
        await connection.execute(statement, start, month_end)
    await connection.execute("UPDATE installation SET generated_until = now()")


async def add_series(
    connection: Connection, day: date, counts: Iterable[tuple[UsageEntry, int]]
) -> None:
    """A day's unique series for each entry's project, with no hashes behind them."""
    await connection.executemany(
        "INSERT INTO series_days (organization_id, day, project_id, tariff, series)"
        " VALUES ($1, $2, $3, $4, $5)",
        [(e.organization_id, day, e.project_id, e.tariff, count) for e, count in counts],
    )


async def tariffs(connection: Connection, organization_id: str) -> dict[str, int]:
    """By project."""
    query = "SELECT id, tariff FROM projects WHERE organization_id = $1"
    return {row[0]: row[1] for row in await connection.fetch(query, organization_id)}
