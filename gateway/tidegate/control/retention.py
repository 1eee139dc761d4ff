"""Runs the steps of retention, for the job and by hand."""

import time
from collections.abc import Callable
from datetime import datetime
from typing import Any, Final

from tidegate import audit
from tidegate.audit import Action
from tidegate.control.access import Role
from tidegate.control.plane import Plane, now
from tidegate.control.shapes import Shape
from tidegate.jobs.runner import Job, by_hand
from tidegate.stats import Sample, Series
from tidegate.upkeep.step import Step
from tidegate.upkeep.steps import STEPS
from tidegate.upkeep.tiers import REQUESTS_BY_MONTH
from tidegate_storage import audit as audit_log
from tidegate_storage import catalog, request_tiers
from tidegate_storage.database import Connection
from tidegate_storage.errors import StorageError

# A transaction of this many holds its locks for a fraction of a second.
_ROWS: Final = 2000
_STEP_SECONDS: Final = 60.0
_COUNT_SECONDS: Final = 300.0
_CROWDING_SECONDS: Final = 3.0

# Told a step's name, the rows that it has moved, and those that were due when it began.
Progress = Callable[[str, int, int], None]


class StepRows(Shape, frozen=True):
    step: str
    rows: int


class RetentionRun(Shape, frozen=True):
    as_of: datetime
    dry_run: bool
    steps: list[StepRows]


async def due(plane: Plane, as_of: datetime | None = None) -> RetentionRun:
    """The rows that a run would move at each step."""
    plane.caller.require(Role.OPERATOR, None)
    as_of = as_of or now()
    steps = [
        StepRows(step.name, await _count(plane, step, horizon))
        for step, horizon in _horizons(plane, as_of)
    ]
    return RetentionRun(as_of, True, steps)


async def run(
    plane: Plane, as_of: datetime | None = None, progress: Progress | None = None
) -> RetentionRun:
    """Takes the job's place meanwhile."""
    plane.caller.require(Role.OPERATOR, None)
    async with by_hand(plane.database, JOB.name):
        return await _Run(plane, as_of or now(), progress).finish(always_audit=True)


def _horizons(plane: Plane, as_of: datetime) -> list[tuple[Step[Any], object]]:
    every = ((step, step.horizon(plane.settings.retention, as_of)) for step in STEPS)
    return [(step, horizon) for step, horizon in every if horizon is not None]


async def _count(plane: Plane, step: Step[Any], horizon: object) -> int:
    async with plane.database.transaction(snapshot=True, deadline=_COUNT_SECONDS) as connection:
        return await step.count(connection, horizon)


class _Run:
    def __init__(self, plane: Plane, as_of: datetime, progress: Progress | None = None) -> None:
        self._plane = plane
        self._as_of = as_of
        self._progress = progress
        self._moved: dict[str, int] = {}

    async def finish(self, *, always_audit: bool = False) -> RetentionRun:
        """A step that fails holds up no other."""
        faults: dict[str, str] = {}
        for step, horizon in _horizons(self._plane, self._as_of):
            try:
                await self._exhaust(step, horizon)
            except StorageError as error:
                faults[step.name] = str(error)
        moved = {name: rows for name, rows in self._moved.items() if rows}
        if moved or faults or always_audit:
            async with self._plane.database.connection() as connection:
                await self._audit(connection, Action.RETENTION_FINISHED, rows=moved, failed=faults)
        if faults:
            raise StorageError("; ".join(f"{name}: {fault}" for name, fault in faults.items()))
        return RetentionRun(self._as_of, False, [StepRows(*row) for row in self._moved.items()])

    async def _exhaust(self, step: Step[Any], horizon: object) -> None:
        self._moved[step.name] = 0
        total = await _count(self._plane, step, horizon) if self._progress else 0
        while True:
            if self._progress:
                self._progress(step.name, self._moved[step.name], total)
            async with self._plane.database.transaction(deadline=_STEP_SECONDS) as connection:
                rows = await step.advance(connection, horizon, _ROWS)
                # With the first rows, so that a run that is killed has left its record.
                if rows and not any(self._moved.values()):
                    await self._audit(connection, Action.RETENTION_STARTED)
            if not rows:
                return
            self._moved[step.name] += rows

    async def _audit(self, connection: Connection, action: Action, **details: object) -> None:
        event = audit.event(
            action,
            self._plane.caller.actor,
            time.time(),
            outcome="failure" if details.get("failed") else "success",
            metadata={"asOf": self._as_of, **details},
        )
        await audit_log.write(connection, event)


async def fold_crowded_logs(plane: Plane) -> None:
    """Keeps each request log near its size between the runs of all steps."""
    detail = REQUESTS_BY_MONTH.horizon(plane.settings.retention, now())
    assert detail is not None
    folded = False
    while True:
        async with plane.database.transaction(deadline=_STEP_SECONDS) as connection:
            if not await request_tiers.fold_crowded(connection, detail.crowding, _ROWS):
                return
        if not folded:
            folded = True
            await plane.note(Action.REQUESTS_FOLDED, None)


async def table_sizes(connection: Connection) -> list[Sample]:
    return [
        (series.name, (table.name,), value)
        for table in await catalog.sizes(connection)
        for series, value in ((Series.TABLE_BYTES, table.bytes), (Series.TABLE_ROWS, table.rows))
    ]


JOB: Final = Job(
    "retention",
    lambda settings: settings.retention.interval_ms / 1000 if settings.retention.enabled else None,
    lambda plane: _Run(plane, now()).finish(),
)
REQUEST_LOG_JOB: Final = Job(
    "request_log",
    lambda settings: _CROWDING_SECONDS if settings.retention.enabled else None,
    fold_crowded_logs,
)
