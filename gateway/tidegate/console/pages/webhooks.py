"""Webhook endpoints, of one organization or of the operator, and what was sent to each."""

from tidegate.console.forms import Form
from tidegate.console.visit import ORGANIZATION, Page, Reveal, View, Visit
from tidegate.control import outbox, webhooks
from tidegate.control.access import Role
from tidegate.control.shapes import ById, Invalid, parse
from tidegate.control.webhooks import ByDelivery, DeliveryQuery, NewWebhook, Rotation, WebhookChange
from tidegate_storage.errors import NotFound
from tidegate_storage.webhooks import Webhook

page = Page("webhooks", Role.ADMIN, "/webhooks", f"{ORGANIZATION}/webhooks")
one = Page("webhooks", Role.ADMIN, "/webhooks/{id}", f"{ORGANIZATION}/webhooks/{{id}}")


@page.view
async def show(visit: Visit) -> View:
    found = await webhooks.of(visit.plane, visit.scope)
    return View("webhooks.html", {"webhooks": found.webhooks, "kinds": outbox.kinds().types})


@page.action("create-webhook", "Endpoint added.", once=True)
async def create(visit: Visit, form: Form) -> Reveal:
    new = form.parse(NewWebhook, "url", "name", events=_events(form))
    return Reveal(await webhooks.create(visit.plane, visit.scope, new))


@one.view
async def show_one(visit: Visit) -> View:
    webhook = await _endpoint(visit)
    query = visit.filters.parse(DeliveryQuery, "status", "cursor", limit=25)
    log = await webhooks.log(visit.plane, webhook.id, query)
    return View("webhook.html", {"webhook": webhook, "log": log, "kinds": outbox.kinds().types})


@one.action("update-webhook", "Endpoint saved.")
async def update(visit: Visit, form: Form) -> None:
    rest = {"url": form["url"], "events": _events(form), "enabled": bool(form["enabled"])}
    webhook = await _endpoint(visit)
    if webhook.name and not form["name"]:
        raise Invalid("name: A name can be changed, but not removed")
    await webhooks.update(visit.plane, webhook.id, form.parse(WebhookChange, "name", **rest))


@one.action("test-webhook", "A test event is on its way.")
async def send_test(visit: Visit, _: Form) -> None:
    await webhooks.send_test(visit.plane, (await _endpoint(visit)).id)


@one.action("resend", "Queued to be sent again.")
async def resend(visit: Visit, form: Form) -> None:
    """With no delivery named, all that failed."""
    id, delivery_id = (await _endpoint(visit)).id, None
    if form.subject:
        given = {"id": id, "deliveryId": form.subject}
        delivery_id = parse(given, ByDelivery, from_text=True).delivery_id
    await webhooks.resend(visit.plane, id, delivery_id)


@one.action("rotate-secret", "Secret rotated.", once=True)
async def rotate(visit: Visit, _: Form) -> Reveal:
    return Reveal(await webhooks.rotate(visit.plane, (await _endpoint(visit)).id, Rotation()))


@one.action("delete-webhook", "Endpoint deleted.")
async def delete(visit: Visit, _: Form) -> str:
    await webhooks.delete(visit.plane, (await _endpoint(visit)).id)
    return f"{visit.base}/webhooks"


async def _endpoint(visit: Visit) -> Webhook:
    webhook = await webhooks.get(visit.plane, parse(dict(visit.request.match_info), ById).id)
    # Or the operator could take one organization's endpoint for another's.
    if webhook.organization_id != visit.scope:
        raise NotFound("There is no such endpoint here.")
    return webhook


def _events(form: Form) -> list[str]:
    return form["events"].replace(",", " ").split()
