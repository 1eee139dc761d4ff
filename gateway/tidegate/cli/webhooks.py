"""Commands for events, and for the endpoints that they are sent to."""

import sys
from typing import Annotated

import msgspec
from cyclopts import App, Parameter

from tidegate.cli.common import HERE, AsJson, End, Start, Where
from tidegate.cli.output import print_json, print_table
from tidegate.control import outbox, webhooks
from tidegate.control.outbox import EventQuery
from tidegate.control.shapes import ById, parse
from tidegate.control.webhooks import (
    ByDelivery,
    DeliveryQuery,
    NewWebhook,
    Rotation,
    WebhookChange,
    WebhookWithSecret,
)
from tidegate_storage.deliveries import Delivery, Status
from tidegate_storage.webhooks import Webhook

events = App(name="events", help="Read what the gateway has announced.")
app = App(name="webhooks", help="Send events to endpoints, and see how it went.")

Filters = Annotated[
    list[str] | None,
    Parameter(name="--event", negative="", help="A name or type, which may end in *. Repeatable."),
]
Owner = Annotated[str | None, Parameter(help="Leave it out for the operator's own endpoints.")]


@events.command(name="list")
def list_events(
    organization: str | None = None,
    /,
    *,
    name: str | None = None,
    start: Start = None,
    end: End = None,
    limit: int = 50,
    cursor: int | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """List events, newest first. --name takes a name or type, which may end in *."""
    given = {"organizationId": organization, "name": name, "from": start, "to": end}
    query = parse(given | {"limit": limit, "cursor": cursor}, EventQuery)
    page = where.run(lambda plane: outbox.search(plane, query))
    if as_json:
        return print_json(page)
    print_table(
        ("Time", "Organization", "Event", "Data"),
        ((e.timestamp, e.organization_id, e.name, as_line(e.data)) for e in page.events),
    )
    return mention_more(page.next_cursor)


@events.command(name="types")
def list_event_types(*, as_json: AsJson = False, where: Where = HERE) -> None:
    """List the events that there can be."""
    kinds = outbox.kinds()
    if as_json:
        return print_json(kinds)
    return print_table(("Name", "Type"), ((kind.name, kind.type) for kind in kinds.types))


@app.command(name="create")
def create_webhook(
    url: str,
    /,
    *,
    organization: Owner = None,
    name: str | None = None,
    filters: Filters = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Add an endpoint and print its secret, this once only."""
    new = parse({"url": url, "name": name, "events": filters or []}, NewWebhook)
    _print_secret(where.run(lambda plane: webhooks.create(plane, organization, new)), as_json)


@app.command(name="list")
def list_webhooks(
    organization: Owner = None, /, *, as_json: AsJson = False, where: Where = HERE
) -> None:
    """List an organization's endpoints, or the operator's."""
    found = where.run(lambda plane: webhooks.of(plane, organization))
    print_json(found) if as_json else _print_webhooks(found.webhooks)


@app.command(name="update")
def update_webhook(
    id: str,
    /,
    *,
    url: str | None = None,
    name: str | None = None,
    filters: Filters = None,
    enabled: Annotated[bool | None, Parameter(name="--enable", negative="--disable")] = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Change, disable or enable an endpoint."""
    given = {"url": url, "name": name, "events": filters, "enabled": enabled}
    wanted = parse({k: v for k, v in given.items() if v is not None}, WebhookChange)
    webhook = where.run(lambda plane: webhooks.update(plane, _id(id), wanted))
    print_json(webhook) if as_json else _print_webhooks([webhook])


@app.command(name="delete")
def delete_webhook(id: str, /, *, as_json: AsJson = False, where: Where = HERE) -> None:
    """Delete an endpoint and its deliveries."""
    gone = where.run(lambda plane: webhooks.delete(plane, _id(id)))
    print_json(gone) if as_json else print(f"Deleted webhook {gone.id}.")


@app.command(name="rotate")
def rotate_secret(
    id: str, /, *, overlap_seconds: int = 86_400, as_json: AsJson = False, where: Where = HERE
) -> None:
    """Make a new secret and print it. During the overlap, requests are signed with both."""
    rotation = parse({"overlapSeconds": overlap_seconds}, Rotation)
    _print_secret(where.run(lambda plane: webhooks.rotate(plane, _id(id), rotation)), as_json)


@app.command(name="test")
def send_test_event(id: str, /, *, as_json: AsJson = False, where: Where = HERE) -> None:
    """Queue a test event, for a running gateway to send."""
    made = where.run(lambda plane: webhooks.send_test(plane, _id(id)))
    print_json(made) if as_json else print(f"Queued. See: tidegate webhooks deliveries {id}")


@app.command(name="deliveries")
def list_deliveries(
    id: str,
    /,
    *,
    status: Status | None = None,
    limit: int = 50,
    cursor: int | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """List an endpoint's deliveries, newest first."""
    query = parse({"status": status, "limit": limit, "cursor": cursor}, DeliveryQuery)
    page = where.run(lambda plane: webhooks.log(plane, _id(id), query))
    if as_json:
        return print_json(page)
    columns = ("Id", "Time", "Event", "Status", ">Attempts", "Next attempt", "Last error")
    print_table(columns, map(_row, page.deliveries))
    return mention_more(page.next_cursor)


@app.command(name="resend")
def resend(
    id: str, delivery: int | None = None, /, *, as_json: AsJson = False, where: Where = HERE
) -> None:
    """Send a delivery again. With none named, all whose last attempt failed."""
    path = None if delivery is None else parse({"id": id, "deliveryId": delivery}, ByDelivery)
    which = None if path is None else path.delivery_id
    done = where.run(lambda plane: webhooks.resend(plane, _id(id), which))
    print_json(done) if as_json else print(f"Queued {done.resent:,} again.")


def as_line(data: dict[str, object]) -> str:
    return msgspec.json.encode(data).decode()


def mention_more(cursor: str | None) -> None:
    if cursor is not None:
        print(f"There are more: add --cursor {cursor}", file=sys.stderr)


def _id(text: str) -> str:
    return parse({"id": text}, ById).id


def _print_secret(webhook: WebhookWithSecret, as_json: bool) -> None:
    if as_json:
        return print_json(webhook)
    print(f"The secret of webhook {webhook.id}. Keep it now:", file=sys.stderr)
    return print(webhook.secret)


def _print_webhooks(found: list[Webhook]) -> None:
    print_table(
        ("Id", "Name", "URL", "Events", "State"),
        ((w.id, w.name, w.url, " ".join(w.events) or "*", _state(w)) for w in found),
    )


def _state(webhook: Webhook) -> str:
    if not webhook.enabled:
        return f"disabled: {webhook.disabled_reason}" if webhook.disabled_reason else "disabled"
    since = webhook.failing_since
    return f"failing since {since:%Y-%m-%d %H:%M}Z" if since else "ok"


def _row(delivery: Delivery) -> tuple[object, ...]:
    event, attempts = delivery.event, delivery.attempts
    error = attempts[0].error if attempts else None
    state = (delivery.status, len(attempts), delivery.next_attempt_at, error)
    return (delivery.id, event.timestamp, event.name, *state)
