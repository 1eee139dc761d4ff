"""The path of a batch, from an authenticated request to its reply, whatever carried it."""

import logging
from collections.abc import Awaitable, Mapping
from time import monotonic
from typing import Final, Protocol

from tidegate.batch import Batch, Outcome
from tidegate.hooks.dispatch import Dispatcher
from tidegate.hooks.gateway import Services
from tidegate.ingest.budget import Hold
from tidegate.ingest.intake import Intake, charge_records
from tidegate.ingest.outcomes import conclude, refuse
from tidegate.ingest.routes import Route, Routes
from tidegate.ingest.spool.spool import Spool, stand_in
from tidegate.ingest.upstream.base import Shipment
from tidegate.logs import Throttle
from tidegate.protocols.codec import Codec, Context, Handshake, Reply
from tidegate.reasons import Reason, Reject
from tidegate.series import passage
from tidegate.stats import Series, Stats
from tidegate_storage.rows import KeyState

log = logging.getLogger(__name__)

HANDSHAKE_BYTES: Final = 4 << 20


class Arrival(Protocol):
    """A request whose head has been read and whose key is known."""

    key: KeyState
    codec: Codec
    headers: Mapping[str, str]
    client_ip: str
    method: str
    # Percent-encoded, with no key in them.
    path: str
    query: str
    encoding: str

    def body(self, hold: Hold) -> bytes | Awaitable[bytes]:
        """As it is on the wire. `hold` covers it while it arrives. Raises `Reject`."""


class Pipeline:
    def __init__(
        self,
        hooks: Dispatcher,
        routes: Routes,
        services: Services,
        intake: Intake,
        stats: Stats,
        spool: Spool | None = None,
    ) -> None:
        self.hooks = hooks
        self._routes = routes
        self._services = services
        self.intake = intake
        self._spool = spool
        self._received = stats.counter(Series.RECEIVED)
        self._settled = stats.counter(Series.SETTLED)
        self._throttle = Throttle()
        self._metric_charges: passage.Charges = (
            lambda batch: passage.charge(services, batch, hooks.charges),
        )

    async def ingest(self, arrival: Arrival, *, commit: bool = True) -> tuple[Reply, bytes]:
        """Gives the reply, and header lines to add to it. Settles the batch exactly once.

        Without `commit`, it falls to the caller to commit the journal before it replies.
        """
        key, codec, hooks = arrival.key, arrival.codec, self.hooks
        route = self._routes.select(key.organization_id, key.project_id, codec)
        batch = Batch(key, codec, arrival.headers, arrival.client_ip)
        hold = Hold(self.intake.budget, key.organization_id)
        reply = reject = shed = None
        started, sent = monotonic(), 0.0
        try:
            if codec.contextual:
                batch._codec = codec = codec.within(_context(arrival, route))
            body = arrival.body(hold)
            wire = body if isinstance(body, bytes) else await body
            if not self.intake.load_small(batch, wire, arrival.encoding, hold):
                context = _context(arrival, route)
                await self.intake.load_large(batch, wire, arrival.encoding, hold, context)
            self._received[codec.signal,] += batch._census.events
            if hooks.policies:
                await hooks.apply_policies(batch)
                charge_records(batch, wire, hold)
            batch._sealed = True
            for charge in self._metric_charges if codec.signal == "metrics" else hooks.charges:
                if (waiting := charge(batch)) is not None:
                    shed = await waiting
            if batch._kept or not batch._drops:
                sent = monotonic()
                shipment = _shipment(arrival, route, batch, wire)
                reply = await (
                    self._spool.send(route, shipment, arrival, batch)
                    if route.spool and self._spool
                    else route.upstream.send(shipment)
                )
            reply, outcome = (
                conclude(batch, reply)
                if shed is None
                else passage.conclude_without(shed, batch, reply, route.over_quota)
            )
        except BaseException as error:
            reject = self._as_reject(error, batch)
            reply, outcome = refuse(batch, reject, route.over_quota)
            if not isinstance(error, Exception):
                self._settle(batch, outcome)
                raise
        finally:
            hold.release()
        route.timing.record(started, 0.0 if batch._spooled else sent, outcome)
        self._settle(batch, outcome)
        if commit:
            self._services.recorder.commit()
        return reply, self._services.admission.headers(batch, reject or shed)

    async def handshake(self, arrival: Arrival, handshake: Handshake) -> Reply:
        """Passes the call on if the protocol says so and there is a backend. Raises `Reject`."""
        hold = Hold(self.intake.budget, arrival.key.organization_id)
        try:
            return await self._shake(arrival, handshake, hold)
        finally:
            hold.release()

    async def _shake(self, arrival: Arrival, handshake: Handshake, hold: Hold) -> Reply:
        key, body = arrival.key, arrival.body(hold)
        body = arrival.codec.unpack(
            body if isinstance(body, bytes) else await body, arrival.encoding, HANDSHAKE_BYTES
        )
        hold.resize(len(body))
        if handshake.forward:
            vetted = (handshake.vet(body) or body) if handshake.vet else b""
            route = self._routes.select(key.organization_id, key.project_id, arrival.codec)
            # A route's own path is where its batches go, and no place for a handshake.
            route, arrival.encoding = route._replace(path=None), ""
            empty = Batch(key, arrival.codec, arrival.headers, arrival.client_ip)
            request = _shipment(arrival, route, empty, vetted)
            if (asked := route.upstream.call(request)) is not None:
                reply = await (stand_in(asked, handshake, arrival, body) if route.spool else asked)
                return handshake.amend(reply, body) if handshake.amend else reply
        return handshake.answer(arrival.method, arrival.path, body)

    def _as_reject(self, error: BaseException, batch: Batch) -> Reject:
        if isinstance(error, Reject):
            return error.with_traceback(None)
        if not isinstance(error, Exception):
            # Cancelled at shutdown, with the batch perhaps on its way.
            return Reason.BACKEND_NO_ANSWER.reject("The gateway stopped before an answer came.")
        if self._throttle.allows():
            log.error("Unexpected fault on %r", batch, exc_info=error)
        return Reason.GATEWAY_FAULT.reject("The gateway failed on this batch. Try again.")

    def _settle(self, batch: Batch, outcome: Outcome) -> None:
        signal, label = batch._codec.signal, self._services.label
        self._settled[signal, "accepted", ""] += outcome.accepted
        if outcome.rejected:
            self._settled[signal, "rejected", label(outcome.code or "")] += outcome.rejected
        if outcome.dropped:
            for reason, dropped in outcome.drops.items():
                self._settled[signal, "dropped", label(reason)] += dropped
        if batch._series is not None and (series := self._services.series):
            series.settle(batch, outcome.accepted)
        self.hooks.settle(batch, outcome)
        if batch._spooled:
            batch._spooled(outcome)


def _context(arrival: Arrival, route: Route) -> Context:
    return Context(
        arrival.path, arrival.query, route.index_prefix, route.allow_changes, arrival.headers
    )


def _shipment(arrival: Arrival, route: Route, batch: Batch, wire: bytes) -> Shipment:
    codec, encoding = batch._codec, arrival.encoding
    if batch._body is not batch._received:
        wire, encoding = codec.pack(batch._body, encoding)
    target, headers = route.address(arrival.path, arrival.query, encoding, arrival.headers)
    return Shipment(
        arrival.method.encode(),
        target,
        headers,
        wire,
        batch._body,
        codec,
        batch._census.events,
        arrival.key.organization_id,
        arrival.key.project_id,
        batch._time,
        encoding,
    )
