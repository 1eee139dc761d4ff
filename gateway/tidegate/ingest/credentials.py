"""Finds the sender's key in a request, and refuses the ones that are not in force."""

import binascii
import time
from base64 import b64decode
from collections.abc import Iterator, Mapping

from tidegate import audit
from tidegate.audit import Action, Actor
from tidegate.hooks.gateway import Services
from tidegate.protocols.endpoints import Match
from tidegate.reasons import Reason, Reject
from tidegate_storage.rows import KeyState


def presented(headers: Mapping[str, str], match: Match | None) -> Iterator[str]:
    """Each thing in a request that may be a key. A shipper can send a stale one beside ours."""
    if match is not None:
        yield from match.keys
        yield from filter(None, map(headers.get, match.protocol.key_headers))
    if secret := headers.get("X-API-Key"):
        yield secret
    scheme, _, value = headers.get("Authorization", "").partition(" ")
    scheme, value = scheme.lower(), value.strip()
    if value and scheme in ("bearer", "splunk", "apikey"):
        yield value
    if value and scheme in ("basic", "apikey"):
        try:
            pair = b64decode(value + "==").decode("utf-8", "surrogateescape")
        except (binascii.Error, ValueError):
            return
        user, _, password = pair.partition(":")
        yield password or user


def identify(
    services: Services, headers: Mapping[str, str], match: Match | None
) -> KeyState | None:
    """The key in force that the request carries, from memory alone."""
    # The two usual places are tried first, without the cost of the generator.
    secret = headers.get("x-api-key")
    if not secret and (authorization := headers.get("authorization", ""))[:7] == "Bearer ":
        secret = authorization[7:]
    if secret and (key := services.tenants.key(secret)) and not key.revoked:
        return key
    for key in map(services.tenants.key, presented(headers, match)):
        if key is not None and not key.revoked:
            return key
    return None


def refuse(
    services: Services, headers: Mapping[str, str], match: Match | None, client_ip: str
) -> Reject:
    """Says what is wrong with the key of a request that was not identified, and audits it."""
    tried = [services.tenants.key(secret) for secret in presented(headers, match)]
    revoked = next(filter(None, tried), None)
    if revoked:
        reject = Reason.KEY_REVOKED.reject("This API key has been revoked.")
    elif tried:
        reject = Reason.KEY_UNKNOWN.reject("This API key is not known.")
    else:
        reject = Reason.KEY_MISSING.reject("Send an API key, in X-API-Key or as a Bearer token.")
    key_id = revoked.id if revoked else None
    event = audit.event(
        Action.KEY_REFUSED,
        Actor("apiKey", key_id, client_ip, headers.get("User-Agent")),
        time.time(),
        organization_id=revoked.organization_id if revoked else None,
        resource_id=key_id,
        outcome="failure",
        metadata={"code": reject.code},
    )
    services.recorder.add_audit(event)
    return reject
