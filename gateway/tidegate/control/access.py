"""Who is asking, and what each role may do."""

from datetime import datetime
from enum import IntEnum
from typing import Final, NamedTuple

from tidegate.audit import Actor
from tidegate.control.shapes import Refusal


class Role(IntEnum):
    """Each may do all that those before it may."""

    # Reads its organization's limits, usage and bills.
    VIEWER = 1
    # Reports usage of the operator's own meters.
    REPORTER = 2
    # Manages its organization's projects, keys, tokens, soft caps and webhooks; reads its audit.
    ADMIN = 3
    # Sets limits and prices, in every organization.
    OPERATOR = 4


class Forbidden(Refusal):
    def __init__(self, message: str) -> None:
        super().__init__(403, "auth.forbidden", message)


class Caller(NamedTuple):
    actor: Actor
    role: Role
    # None for the operator.
    organization_id: str | None = None
    # When its token expires.
    expires_at: datetime | None = None

    def may(self, role: Role, organization_id: str | None) -> bool:
        """With no organization, the question is about the whole installation."""
        if self.role is Role.OPERATOR:
            return True
        return self.role >= role and organization_id == self.organization_id

    def require(self, role: Role, organization_id: str | None) -> None:
        if self.may(role, organization_id):
            return
        if role is Role.OPERATOR or organization_id is None:
            message = "Only the operator may do this, with the admin token."
        elif organization_id != self.organization_id:
            message = "This token belongs to another organization."
        else:
            message = f"This takes the {role.name.lower()} role, not {self.role.name.lower()}."
        raise Forbidden(message)


SYSTEM: Final = Caller(Actor("system"), Role.OPERATOR)
