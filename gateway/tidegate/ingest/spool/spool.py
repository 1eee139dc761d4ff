"""A worker's spools. They outlive any upstream, and the setting that filled them."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Final

from tidegate.batch import Batch, Outcome
from tidegate.folder import DataFolder
from tidegate.ingest.budget import Budget
from tidegate.ingest.routes import Route, Routes
from tidegate.ingest.spool.courier import DOWN_CODES, DOWN_STATUSES, Courier, Surroundings, by_size
from tidegate.ingest.spool.head import Head
from tidegate.ingest.spool.shelf import Entry, Stream
from tidegate.ingest.upstream.base import Shipment
from tidegate.protocols.codec import Handshake, Reply
from tidegate.reasons import BACKEND_REFUSED, Reject
from tidegate.settings.schema import Settings
from tidegate.sidecar.tally import SERVICES_PER_PROJECT, largest_services
from tidegate.stats import Labels, Series, Stats

if TYPE_CHECKING:
    from tidegate.ingest.pipeline import Arrival
    from tidegate.sidecar.sidecar import Sidecar

_TEND_SECONDS: Final = 1.0
# Reading a large backlog's index goes on behind the first requests.
_START_SECONDS: Final = 3.0

_GAUGES: Final[dict[Series, Callable[[Courier], float]]] = {
    Series.SPOOL_BATCHES: lambda courier: courier.shelf.batches,
    Series.SPOOL_BYTES: lambda courier: courier.shelf.size,
    Series.SPOOL_LIMIT: lambda courier: size.bytes if (size := courier.terms.spool_size) else 0,
    Series.SPOOL_OLDEST: lambda courier: (now := time.time()) - courier.lanes.oldest(now),
    Series.SPOOL_LETTERS: lambda courier: courier.letters,
}


class Spool:
    def __init__(
        self, settings: Settings, routes: Routes, budget: Budget, sidecar: "Sidecar", stats: Stats
    ) -> None:
        self._root = DataFolder(settings).spool
        self._around = Surroundings(
            routes,
            budget,
            settings.ingest.max_body_size.bytes,
            sidecar.database,
            lambda: sidecar.tenants.installation,
            stats,
        )
        self._journal = sidecar.journal
        self._metered = settings.metering.enabled
        self._couriers: dict[str, Courier] = {}
        self._tending: asyncio.Task[None] | None = None
        for series, read in _GAUGES.items():
            stats.watch(series, partial(self._gauge, read))

    async def start(self) -> None:
        """Takes up the backlog first, so that new batches queue behind it."""
        looked = asyncio.Event()
        self._tending = asyncio.create_task(self._tend(looked))
        with suppress(TimeoutError):
            await asyncio.wait_for(looked.wait(), _START_SECONDS)

    async def stop(self) -> None:
        """What is not delivered stays on the disk, for any worker to take up."""
        if self._tending is not None:
            self._tending.cancel()
        await asyncio.gather(*(courier.stop() for courier in self._couriers.values()))

    async def send(
        self, route: Route, shipment: Shipment, arrival: "Arrival", batch: Batch
    ) -> Reply:
        """The backend's reply or, once the batch is on the disk, the gateway's own."""
        if (reply := await self._try_backend(route, shipment)) is not None:
            return reply
        batch._spooled = _not_stored
        return await self._store(self._courier(route.spool), route, shipment, arrival, batch)

    async def _try_backend(self, route: Route, shipment: Shipment) -> Reply | None:
        """None if the batch is to be stored."""
        if not shipment.events:
            return await route.upstream.send(shipment)
        courier, codec = self._courier(route.spool), shipment.codec
        if (lanes := courier.lanes) and (
            courier.silent
            or lanes.holds_back(Stream(shipment.organization_id, shipment.project_id, codec.signal))
        ):
            return None
        sent = time.monotonic()
        try:
            reply = await route.upstream.send(shipment)
        except Reject as reject:
            if reject.code not in DOWN_CODES:
                raise
            courier.silent = True
            route.timing.attempt(sent, reject.code, reject.status)
            return None
        courier.silent = False
        if reply.status not in DOWN_STATUSES or codec.accepted(reply, shipment.events):
            return reply
        route.timing.attempt(sent, BACKEND_REFUSED, reply.status)
        return None

    async def _store(
        self, courier: Courier, route: Route, shipment: Shipment, arrival: "Arrival", batch: Batch
    ) -> Reply:
        codec, events, size = shipment.codec, shipment.events, len(shipment.body)
        reply = await by_size(size, partial(codec.success, shipment.body, events, shipment.time))
        if acknowledged := codec.accepted(reply, events):
            installation = self._around.installation() if self._metered else ""
            head = _head(route, shipment, arrival, batch, installation, acknowledged)
            limit = courier.terms.spool_size
            held = courier.lanes.held[head.organization_id]
            entry = await courier.shelf.add(head, shipment.wire, limit.bytes if limit else 0, held)
            batch._spooled = partial(self._settled, entry)
            courier.count("stored", acknowledged)
        return reply

    def _settled(self, entry: Entry, outcome: Outcome) -> None:
        """The charge, then its receipt, then the reply: no refund is ever without its charge."""
        if outcome.accepted:
            self._journal.commit()
            entry.segment.receipts.issue(entry.id)

    def _courier(self, name: str) -> Courier:
        if (courier := self._couriers.get(name)) is None:
            courier = self._couriers[name] = Courier(self._root / name, self._around)
        return courier

    async def _tend(self, looked: asyncio.Event) -> None:
        while True:
            names = set(self._around.routes.spooled)
            with suppress(OSError):
                names.update(path.name for path in self._root.iterdir() if path.is_dir())
            for name in names:
                self._courier(name)
            for courier in list(self._couriers.values()):
                await courier.tend()
            looked.set()
            await asyncio.sleep(_TEND_SECONDS)

    def _gauge(self, read: Callable[[Courier], float]) -> dict[Labels, float]:
        return {(name,): read(courier) for name, courier in self._couriers.items()}


async def stand_in(
    asked: Awaitable[Reply], handshake: Handshake, arrival: "Arrival", body: bytes
) -> Reply:
    """Answers health checks and HEC's polls for a backend that is down, so that senders go on.

    Calls that ask what the backend is get no answer of ours, which could be the wrong one.
    """
    if not (handshake.anonymous or handshake.amend):
        return await asked
    with suppress(Reject):
        if (reply := await asked).status not in DOWN_STATUSES:
            return reply
    return handshake.answer(arrival.method, arrival.path, body)


def _not_stored(_: Outcome) -> None:
    pass


def _head(
    route: Route,
    shipment: Shipment,
    arrival: "Arrival",
    batch: Batch,
    installation: str,
    acknowledged: int,
) -> Head:
    key, sent, services = batch._key, arrival.headers, batch._census.services
    return Head(
        organization_id=key.organization_id,
        project_id=key.project_id,
        key_id=key.id,
        tariff=key.tariff,
        installation=installation,
        time=shipment.time,
        queued_at=time.time(),
        protocol=shipment.codec.protocol,
        signal=shipment.codec.signal,
        method=arrival.method,
        path=arrival.path,
        query=arrival.query,
        encoding=shipment.encoding,
        content_type=_raw(sent.get("Content-Type", "")),
        headers={name: _raw(sent[name]) for name in route.passed if name in sent},
        events=shipment.events,
        size=len(shipment.body),
        services=largest_services(services) if len(services) > SERVICES_PER_PROJECT else services,
        levels=batch._census.levels,
        acknowledged=acknowledged,
    )


def _raw(value: str) -> bytes:
    return value.encode("utf-8", "surrogateescape")
