"""Checks the daily sums against the ledger, and puts them right.

A flush adds the same amounts to the ledger and to its sums in one statement, so it never changes
the difference between them. A repair reads that difference in one snapshot and adds it to the
sums, as a flush would. So it loses no flush, and no reader ever sees a sum half rebuilt.
"""

from collections.abc import Sequence
from datetime import UTC, date, datetime, time
from typing import Final

from msgspec import Struct

from tidegate_storage.database import Connection
from tidegate_storage.ledger import DAY, LABELS, facts
from tidegate_storage.summaries import Difference, Scope, Summary

_ORGANIZATIONS: Final = "organization_id = ANY ($1)"
_FACTS: Final = facts(
    _ORGANIZATIONS,
    "time >= $2::date::timestamp AT TIME ZONE 'UTC'"
    " AND time < $3::date::timestamp AT TIME ZONE 'UTC'",
    "day >= $2 AND day < $3",
)
_IN_SCOPE: Final = f"{_ORGANIZATIONS} AND day >= $2 AND day < $3"


class _Sums(Struct, frozen=True):
    table: str
    # After organization_id and day, in the primary key's order, which is the order of locking.
    key: Sequence[str]
    figures: Sequence[str]
    # The ledger's rows, with the columns of the key and of the figures.
    source: str
    stamped: bool = False

    @property
    def _key(self) -> str:
        return ", ".join(("organization_id", "day", *self.key))

    def _each(self, form: str, joint: str = ", ") -> str:
        return joint.join(form.format(name) for name in self.figures)

    @property
    def _differences(self) -> str:
        return f"""
            SELECT {self._key}, {self._each("sum(due_{0}) AS due_{0}")},
                   {self._each("sum(has_{0}) AS has_{0}")}
            FROM (
                SELECT {self._key}, {self._each("{0} AS due_{0}")}, {self._each("0 AS has_{0}")}
                FROM ({self.source}) u
                UNION ALL
                SELECT {self._key}, {self._each("0")}, {self._each("{0}")}
                FROM {self.table} WHERE {_IN_SCOPE}
            ) sides
            GROUP BY {self._key} HAVING {self._each("sum(due_{0}) <> sum(has_{0})", " OR ")}
        """

    async def compare(self, connection: Connection, scope: Scope, limit: int) -> list[Difference]:
        # Materialized, or the limit would have the planner sort the whole ledger to start early.
        query = (
            f"WITH d AS MATERIALIZED ({self._differences})"
            f" SELECT * FROM d ORDER BY {self._key} LIMIT $4"
        )
        return [
            Difference(
                self.table,
                row["organization_id"],
                row["day"],
                " ".join(f"{k.removesuffix('_id')}={row[k]}" for k in self.key if row[k]),
                " ".join(f"{name}={row[f'due_{name}']:f}" for name in self.figures),
                " ".join(f"{name}={row[f'has_{name}']:f}" for name in self.figures),
            )
            for row in await connection.fetch(query, *scope, limit)
        ]

    async def repair(self, connection: Connection, scope: Scope) -> int:
        stamp = (", updated_at", ", clock_timestamp()") if self.stamped else ("", "")
        status = await connection.execute(
            f"""
            INSERT INTO {self.table} AS s ({self._key}, {self._each("{0}")}{stamp[0]})
            SELECT {self._key}, {self._each("due_{0} - has_{0}")}{stamp[1]}
            FROM ({self._differences}) d ORDER BY {self._key}
            ON CONFLICT ({self._key}) DO UPDATE
            SET ({self._each("{0}")}{stamp[0]}) = ({self._each("s.{0} + excluded.{0}")}{stamp[1]})
            """,
            *scope,
        )
        # Waits for no lock, as that would be out of order.
        await connection.execute(
            f"""
            DELETE FROM {self.table} WHERE ctid = ANY (ARRAY(
                SELECT ctid FROM {self.table} WHERE {_IN_SCOPE} AND {self._each("{0} = 0", " AND ")}
                FOR UPDATE SKIP LOCKED))
            """,
            *scope,
        )
        return int(status.rpartition(" ")[2])


_USAGE: Final = _Sums(
    "usage_days",
    ("project_id", "signal", "outcome", "reason", "tariff"),
    ("batches", "events", "bytes"),
    f"SELECT * FROM {_FACTS} e",
    stamped=True,
)
_LABELS: Final = _Sums(
    "label_days",
    ("project_id", "signal", "label", "value"),
    ("events", "bytes"),
    f"SELECT organization_id, day, project_id, signal, l.* FROM {_FACTS} e, {LABELS}"
    " WHERE outcome = 'accepted'",
)

USAGE_DAYS: Final = Summary(_USAGE.table, _USAGE.compare, _USAGE.repair, True)
LABEL_DAYS: Final = Summary(_LABELS.table, _LABELS.compare, _LABELS.repair, True)


async def end_of_slice(connection: Connection, start: date, end: date, rows: int) -> date:
    """The day after that of the ledger's first row past `rows` from `start` on, or else `end`."""
    day: date | None = await connection.fetchval(
        f"SELECT {DAY} + 1 FROM (SELECT time FROM ledger WHERE time >= $1 AND time < $2"
        " ORDER BY time OFFSET $3 LIMIT 1) e",
        *(datetime.combine(edge, time(), UTC) for edge in (start, end)),
        rows,
    )
    return day or end
