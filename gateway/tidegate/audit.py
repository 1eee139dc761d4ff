"""What can be audited, how an audit event is put together, and which events repeat another."""

from collections.abc import Mapping
from enum import Enum
from hashlib import blake2b
from typing import Final, Literal, NamedTuple

from tidegate_storage.rows import ActorType, AuditEvent, Result

_LONGEST_TEXT: Final = 256
_FOLD_SECONDS: Final = 600
_SOURCES_PER_ACTION: Final = 20

Category = Literal[
    "config_change", "data_modification", "user_management", "log_access", "ingestion", "plugin"
]


class Action(Enum):
    ORG_CREATED = "org.created", "config_change", "organization"
    ORG_UPDATED = "org.updated", "config_change", "organization"
    ENTITLEMENTS_UPDATED = "org.entitlements_updated", "config_change", "organization"
    RETENTION_UPDATED = "org.retention_updated", "config_change", "organization"
    AUDIT_PURGED = "audit.purged", "data_modification", "audit_log"
    RETENTION_STARTED = "retention.started", "data_modification", "database"
    RETENTION_FINISHED = "retention.finished", "data_modification", "database"
    REQUESTS_FOLDED = "retention.requests_folded", "data_modification", "database"
    USAGE_REPLAYED = "usage.replayed", "data_modification", "summary"
    SUMMARY_REPAIRED = "usage.repaired", "data_modification", "summary"
    DATABASE_RESTORED = "database.restored", "data_modification", "database"
    PROJECT_CREATED = "project.created", "config_change", "project"
    PROJECT_UPDATED = "project.updated", "config_change", "project"
    PROJECT_ENTITLEMENTS_UPDATED = "project.entitlements_updated", "config_change", "project"
    BUDGET_UPDATED = "org.budget_updated", "config_change", "organization"
    BUDGET_DELETED = "org.budget_deleted", "config_change", "organization"
    PROJECT_BILLING_UPDATED = "project.billing_updated", "config_change", "project"
    HARD_CAPS_UPDATED = "org.hard_caps_updated", "config_change", "organization"
    SOFT_CAPS_UPDATED = "project.soft_caps_updated", "config_change", "project"
    BLOCKING_UPDATED = "org.blocking_updated", "config_change", "organization"
    KEY_CREATED = "apikey.created", "config_change", "apikey"
    KEY_REVOKED = "apikey.revoked", "config_change", "apikey"
    CAPABILITY_CREATED = "capability.created", "config_change", "capability"
    DEFAULTS_UPDATED = "capability.defaults_updated", "config_change", "capability"
    PLAN_CREATED = "plan.created", "config_change", "plan"
    PLAN_UPDATED = "plan.updated", "config_change", "plan"
    PLAN_DELETED = "plan.deleted", "config_change", "plan"
    SUBSCRIPTION_CREATED = "subscription.created", "config_change", "subscription"
    SUBSCRIPTION_UPDATED = "subscription.updated", "config_change", "subscription"
    SUBSCRIPTION_RENEWED = "subscription.renewed", "config_change", "subscription"
    SUBSCRIPTION_UPGRADED = "subscription.upgraded", "config_change", "subscription"
    SUBSCRIPTION_DOWNGRADED = "subscription.downgraded", "config_change", "subscription"
    SUBSCRIPTION_CANCELLED = "subscription.cancelled", "config_change", "subscription"
    TOP_UP_CREATED = "top_up.created", "config_change", "top_up"
    TOP_UP_REVOKED = "top_up.revoked", "config_change", "top_up"
    WEBHOOK_CREATED = "webhook.created", "config_change", "webhook"
    WEBHOOK_UPDATED = "webhook.updated", "config_change", "webhook"
    WEBHOOK_DELETED = "webhook.deleted", "config_change", "webhook"
    WEBHOOK_DISABLED = "webhook.disabled", "config_change", "webhook"
    WEBHOOK_SECRET_ROTATED = "webhook.secret_rotated", "config_change", "webhook"
    WEBHOOK_TESTED = "webhook.tested", "data_modification", "webhook"
    WEBHOOK_RESENT = "webhook.resent", "data_modification", "webhook"
    ALERT_RULE_CREATED = "alert_rule.created", "config_change", "alert_rule"
    ALERT_RULE_DELETED = "alert_rule.deleted", "config_change", "alert_rule"
    TOKEN_CREATED = "auth.token_created", "user_management", "token"
    TOKEN_REVOKED = "auth.token_revoked", "user_management", "token"
    ACCESS_DENIED = "auth.access_denied", "user_management", "token"
    STATS_VIEWED = "data.stats_viewed", "log_access", "report"
    EXPORTED = "data.exported", "log_access", "report"
    LOGIN_SUCCEEDED = "auth.login_succeeded", "user_management", "token"
    SESSION_REVOKED = "auth.session_revoked", "user_management", "token"
    LOGIN_FAILED = "auth.login_failed", "user_management", "token"
    CONFIG_RELOADED = "config.reloaded", "config_change", "node"
    PLUGIN_LOADED = "plugin.loaded", "config_change", "plugin"
    PLUGIN_UNLOADED = "plugin.unloaded", "config_change", "plugin"
    KEY_REFUSED = "ingest.key_refused", "ingestion", "apikey"
    BATCH_REFUSED = "ingest.refused", "ingestion", "project"
    BATCH_DROPPED = "ingest.dropped", "ingestion", "project"
    BATCH_REFUNDED = "ingest.refunded", "ingestion", "project"
    LETTERS_RESENT = "spool.resent", "data_modification", "upstream"
    LETTERS_DISCARDED = "spool.discarded", "data_modification", "upstream"
    BATCH_SHADOWED = "ingest.would_refuse", "ingestion", "project"

    def __init__(self, label: str, category: Category, resource_type: str) -> None:
        self.label = label
        self.category = category
        self.resource_type = resource_type


class Actor(NamedTuple):
    type: ActorType
    id: str | None = None
    ip_address: str | None = None
    user_agent: str | None = None


def storable(text: str, longest: int = _LONGEST_TEXT) -> str:
    """Outside text, cut short, without the NULs and lone surrogates that PostgreSQL refuses."""
    text = text[:longest]
    if text.isascii() and "\0" not in text:
        return text
    return text.replace("\0", "?").encode(errors="replace").decode()


def event(
    action: Action,
    actor: Actor,
    now: float,
    *,
    organization_id: str | None = None,
    resource_id: str | None = None,
    outcome: Result = "success",
    metadata: Mapping[str, object] | None = None,
) -> AuditEvent:
    return AuditEvent(
        time=now,
        last_time=now,
        organization_id=organization_id,
        action=action.label,
        category=action.category,
        outcome=outcome,
        actor_type=actor.type,
        actor_id=actor.id,
        resource_type=action.resource_type,
        resource_id=resource_id,
        ip_address=actor.ip_address,
        user_agent=storable(actor.user_agent) if actor.user_agent else None,
        metadata=dict(metadata or {}),
    )


class Repeats:
    """Marks the audit events that repeat one another, so that a flood is a few rows.

    Repeats have the same action, source and details (a message aside) within one ten-minute
    period. Past twenty kinds for a tenant and action, the rest fold together, by token alone.
    """

    def __init__(self) -> None:
        self._period = 0.0
        self._sources: dict[tuple[str | None, str], set[str]] = {}

    def mark(self, event: AuditEvent) -> AuditEvent:
        if (period := event.time // _FOLD_SECONDS) > self._period:
            self._period, self._sources = period, {}
        facts = [fact for fact in event.metadata.items() if fact[0] != "message"]
        source = repr(
            (facts, event.actor_id, event.resource_id, event.ip_address, event.user_agent)
        )
        sources = self._sources.setdefault((event.organization_id, event.action), set())
        if len(sources) < _SOURCES_PER_ACTION:
            sources.add(source)
        elif source not in sources:
            # Tokens are few, and none may hide what it read behind a flood of its own.
            event.actor_id = event.actor_id if event.actor_type == "user" else None
            source = f"other {event.actor_id}"
            event.resource_id = event.ip_address = event.user_agent = None
            event.metadata = {"code": "other", "message": "Too many sources to list one by one."}
        identity = f"{period:.0f} {event.organization_id} {event.action} {source}"
        event.fold = blake2b(identity.encode(), digest_size=16).hexdigest()
        return event
