"""Every event that the gateway announces, and how one is put in the outbox."""

from collections.abc import Mapping
from datetime import datetime
from enum import Enum
from typing import Final

import msgspec

from tidegate.audit import Action
from tidegate_storage import outbox
from tidegate_storage.database import Connection

_KAITEN: Final = "com.kaiten.instance.entitlement.v1."


class Event(Enum):
    """A member's name is the event's `name`, and its value the `type`.

    Besides these, each audited change is an event: see `names`.
    """

    INSTANCE_ENTITLEMENT_USAGE_WARNING_THRESHOLD_REACHED = (
        f"{_KAITEN}usage_warning_threshold_reached"
    )
    INSTANCE_ENTITLEMENT_USAGE_REACHED = f"{_KAITEN}usage_reached"
    INSTANCE_ENTITLEMENT_CAP_EXCEEDED = f"{_KAITEN}cap_exceeded"
    ENTITLEMENT_USAGE_REPORT_ACCEPTED = f"{_KAITEN}usage_report_accepted"
    ENTITLEMENT_USAGE_REPORT_REJECTED = f"{_KAITEN}usage_report_rejected"
    ENTITLEMENT_VALUE_GET = f"{_KAITEN}value_get"
    BUDGET_THRESHOLD_REACHED = "budget.threshold_reached"
    BUDGET_SPENT = "budget.spent"
    SOFT_CAP_REACHED = "cap.soft_reached"
    HARD_CAP_REACHED = "cap.hard_reached"
    USAGE_REPAIRED = "usage.repaired"
    WEBHOOK_TEST = "webhook.test"


# One for each report or read would drown the rest, so an endpoint must ask for these by name.
ON_REQUEST: Final = frozenset(
    {
        Event.ENTITLEMENT_USAGE_REPORT_ACCEPTED,
        Event.ENTITLEMENT_USAGE_REPORT_REJECTED,
        Event.ENTITLEMENT_VALUE_GET,
    }
)

# These are written to the audit log outside any change.
_ONLY_AUDITED: Final = frozenset(
    action.label
    for action in (
        Action.ACCESS_DENIED,
        Action.LOGIN_FAILED,
        Action.LOGIN_SUCCEEDED,
        Action.SESSION_REVOKED,
        Action.CONFIG_RELOADED,
        Action.PLUGIN_LOADED,
        Action.PLUGIN_UNLOADED,
        Action.AUDIT_PURGED,
        Action.RETENTION_STARTED,
        Action.RETENTION_FINISHED,
        Action.REQUESTS_FOLDED,
        Action.USAGE_REPLAYED,
        Action.SUMMARY_REPAIRED,
        Action.DATABASE_RESTORED,
        Action.WEBHOOK_TESTED,
        Action.WEBHOOK_RESENT,
    )
)


def names(event: Event | Action) -> tuple[str, str]:
    """The `name` and the `type`. Those of a change are APIKEY_CREATED and apikey.created."""
    if isinstance(event, Action):
        return event.label.upper().replace(".", "_"), event.label
    return event.name, event.value


def every_event() -> list[Event | Action]:
    return [*Event, *(action for action in Action if _is_change(action))]


def _is_change(action: Action) -> bool:
    changes = action.category in ("config_change", "user_management", "data_modification")
    return changes and action.label not in _ONLY_AUDITED


async def emit(
    connection: Connection,
    event: Event | Action,
    organization_id: str | None,
    data: Mapping[str, object] | msgspec.Struct,
    *,
    once: str | None = None,
    until: datetime | None = None,
) -> bool:
    """Stores an event, which is sent if the transaction commits. Says whether it was stored.

    Of all calls with the same event, organization and `once`, on any node, only the first stores
    one. The key may be forgotten some time after `until`; with none it is kept for good.
    """
    return await outbox.add(
        connection,
        organization_id,
        *names(event),
        msgspec.json.encode(data).decode(),
        once=once,
        until=until,
        on_request=event in ON_REQUEST,
    )
