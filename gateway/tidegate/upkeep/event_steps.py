"""The retention of events, deliveries, the entitlement trail and reports."""

from datetime import datetime
from typing import Any, Final, NamedTuple

from tidegate.upkeep.step import Step, days_before
from tidegate_storage import deliveries, outbox, reports, trail


class _Events(NamedTuple):
    before: datetime
    deliveries_before: datetime


# Deliveries come first, since each holds on to its event.
EVENT_STEPS: Final[tuple[Step[Any], ...]] = (
    Step(
        "deliveries.purge",
        lambda retention, as_of: days_before(as_of, retention.deliveries_days),
        deliveries.OLD.count,
        deliveries.OLD.remove,
    ),
    Step[_Events](
        "outbox.purge",
        lambda retention, as_of: _Events(
            days_before(as_of, retention.outbox_days), days_before(as_of, retention.deliveries_days)
        ),
        lambda connection, due: outbox.count_old(
            connection, due.before, deliveries.OLD, due.deliveries_before
        ),
        lambda connection, due, limit: outbox.OLD.remove(connection, due.before, limit),
    ),
    Step(
        "outbox.purge_keys", lambda _, as_of: as_of, outbox.OLD_KEYS.count, outbox.OLD_KEYS.remove
    ),
    Step(
        "trail.purge",
        lambda retention, as_of: days_before(as_of, retention.trail_days),
        trail.OLD.count,
        trail.OLD.remove,
    ),
    Step(
        "reports.fold",
        lambda retention, as_of: days_before(as_of, retention.reports_detailed_days),
        reports.UNFOLDED.count,
        reports.fold,
    ),
    Step(
        "reports.purge_transaction_ids",
        lambda retention, as_of: days_before(as_of, retention.transaction_ids_days),
        reports.OLD_TRANSACTIONS.count,
        reports.OLD_TRANSACTIONS.remove,
    ),
)
