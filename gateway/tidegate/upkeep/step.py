"""One step of retention: rows of one table, moving on to their next tier."""

from calendar import monthrange
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Generic, TypeVar

from tidegate.settings.schema import Retention
from tidegate_storage.database import Connection

T = TypeVar("T")


@dataclass(frozen=True)
class Step(Generic[T]):
    name: str
    # What is due as of a time: usually the time before which rows are old. None skips the step.
    horizon: Callable[[Retention, datetime], T | None]
    # How many rows are due, with those that the steps before it will pass on. Changes nothing.
    count: Callable[[Connection, T], Awaitable[int]]
    # Deals with about as many rows as it is passed, and gives how many. It is called, each time
    # in a transaction of its own, until it gives 0. It may overlap with itself on another node.
    advance: Callable[[Connection, T, int], Awaitable[int]]


def days_before(moment: datetime, days: int) -> datetime:
    return moment - timedelta(days=days)


def months_before(moment: datetime, months: int) -> datetime:
    """The same day of that month, or its last."""
    year, index = divmod(moment.year * 12 + moment.month - 1 - months, 12)
    return moment.replace(year, index + 1, min(moment.day, monthrange(year, index + 1)[1]))
