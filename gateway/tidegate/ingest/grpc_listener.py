"""The OTLP/gRPC port: feeds the same pipeline as the HTTP one, and drains on the way out."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache, partial
from typing import Final
from urllib.parse import unquote

import grpc
from multidict import CIMultiDict, CIMultiDictProxy

from tidegate.hooks.gateway import Services
from tidegate.ingest import grpc_status, heap
from tidegate.ingest.budget import Hold
from tidegate.ingest.credentials import identify, refuse
from tidegate.ingest.grpc_codec import METHOD, SERVICES, OtlpGrpc
from tidegate.ingest.grpc_reads import Reads, server_options
from tidegate.ingest.outcomes import refusal
from tidegate.ingest.pipeline import Pipeline
from tidegate.protocols.codec import Codec, Reply
from tidegate.reasons import Reason
from tidegate.settings.load import SettingsError
from tidegate.settings.schema import Address, Ingest
from tidegate.stats import Series, Stats
from tidegate_storage.rows import KeyState

Call = grpc.aio.ServicerContext[bytes, bytes]
Metadata = list[tuple[str, str | bytes]]

_CODES: Final = {code.value[0]: code for code in grpc.StatusCode}
# The Python exporter looks for RetryInfo here, and not in the status's details.
_RETRY_KEY: Final = "google.rpc.retryinfo-bin"
# Up to this far over the limit, the gateway words the refusal and counts it. Beyond, gRPC does.
_OVERSIZE_BYTES: Final = 16 << 20
_OPTIONS: Final = (
    ("grpc.so_reuseport", 1),
    ("grpc.enable_channelz", 0),
    ("grpc.max_concurrent_streams", 256),
    # By default a client that pings more than once in five minutes is disconnected.
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 5000),
)


class GrpcArrival:
    def __init__(
        self, call: Call, key: KeyState, codec: Codec, headers: Mapping[str, str], reads: Reads
    ) -> None:
        self._call = call
        self._reads = reads
        self.key = key
        self.codec = codec
        self.headers = headers
        self.client_ip = _client_ip(call.peer())
        self.method, self.path, self.query = "POST", f"/v1/{codec.signal}", ""
        self.encoding = ""
        self.message = b""

    async def body(self, hold: Hold) -> bytes:
        message: object = None
        with suppress(grpc.aio.BaseError):
            message = await self._reads.read(self.key.organization_id, hold, self._call.read)
        if not isinstance(message, bytes):
            raise Reason.INCOMPLETE.reject("The call ended without a message that could be read.")
        self.message = message
        return message


class GrpcListener:
    def __init__(
        self, pipeline: Pipeline, services: Services, limits: Ingest, stats: Stats
    ) -> None:
        heap.share_arenas()
        self._pipeline = pipeline
        self._services = services
        self._reads = Reads(pipeline.intake, limits.body_timeout_ms / 1000)
        self._requests = stats.counter(Series.REQUESTS)
        self._in_flight: set[asyncio.Task[tuple[Reply, bytes]]] = set()
        stats.watch(Series.IN_FLIGHT, lambda: {(): len(self._in_flight)})
        largest = min(limits.max_body_size.bytes + _OVERSIZE_BYTES, 2**31 - 1)
        # Served as streams, so that the key is checked before the message is read.
        exports: dict[str, grpc.RpcMethodHandler[bytes, bytes]] = {
            service: grpc.stream_unary_rpc_method_handler(partial(self._export, OtlpGrpc(signal)))
            for signal, service in SERVICES.items()
        }
        self._server = grpc.aio.server(
            handlers=[
                grpc.method_handlers_generic_handler(service, {METHOD: export})
                for service, export in exports.items()
            ],
            options=(
                *_OPTIONS,
                *server_options(limits),
                ("grpc.max_receive_message_length", largest),
            ),
        )

    async def start(self, address: Address, tls: grpc.ServerCredentials | None = None) -> None:
        try:
            if tls is None:
                self._server.add_insecure_port(address.text)
            else:
                self._server.add_secure_port(address.text, tls)
        except RuntimeError:
            raise SettingsError(
                f"cannot listen on {address.text}. Choose another address with --grpc-listen."
            ) from None
        await self._server.start()

    async def drain(self, seconds: float) -> None:
        """Stops accepting, and finishes the batches under way, also those with no client left."""
        deadline = time.monotonic() + seconds
        await self._server.stop(seconds)
        if self._in_flight:
            await asyncio.wait(self._in_flight, timeout=max(0, deadline - time.monotonic()))
        for task in self._in_flight:
            task.cancel()
        await asyncio.gather(*self._in_flight, return_exceptions=True)

    async def _export(self, codec: OtlpGrpc, _messages: object, call: Call) -> bytes:
        headers = _headers(call)
        if (key := identify(self._services, headers, None)) is None:
            reply = refusal(codec, refuse(self._services, headers, None, _client_ip(call.peer())))
            self._requests[str(reply.status),] += 1
            return await _abort(call, reply, [])

        arrival = GrpcArrival(call, key, codec, headers, self._reads)
        # gRPC cancels this handler when its client gives up, but the batch must still be settled.
        task = asyncio.create_task(self._ingest(arrival))
        self._in_flight.add(task)
        task.add_done_callback(self._in_flight.discard)
        reply, lines = await asyncio.shield(task)
        # The first of the calls that ended in one turn of the loop writes for them all.
        self._services.recorder.commit()

        trailers: Metadata = []
        for line in lines.decode().splitlines():
            name, _, value = line.partition(": ")
            trailers.append((name.lower(), value))
        if not 200 <= reply.status < 300:
            # The library keeps the abort's traceback in a cycle, and so this frame.
            arrival.message = b""
            return await _abort(call, reply, trailers)
        if trailers:
            call.set_trailing_metadata(tuple(trailers))
        return codec.response(reply, arrival.message)

    async def _ingest(self, arrival: GrpcArrival) -> tuple[Reply, bytes]:
        reply, lines = await self._pipeline.ingest(arrival, commit=False)
        self._requests[str(reply.status),] += 1
        return reply, lines


async def _abort(call: Call, reply: Reply, trailers: Metadata) -> bytes:
    status = grpc_status.to_status(reply, time.time())
    trailers.append((grpc_status.DETAILS_KEY, status.SerializeToString()))
    if (info := grpc_status.retry_info(status)) is not None:
        trailers.append((_RETRY_KEY, info.SerializeToString()))
    await call.abort(_CODES[status.code], status.message, tuple(trailers))


def _headers(call: Call) -> Mapping[str, str]:
    """HTTP/2 lets a line break into a value, which must not become a line of an HTTP/1.1 head."""
    headers = CIMultiDict(
        (name, value)
        for name, value in call.invocation_metadata() or ()
        if isinstance(value, str) and value.isprintable()
    )
    headers["content-type"] = "application/x-protobuf"
    return CIMultiDictProxy(headers)


@lru_cache(1024)
def _client_ip(peer: str) -> str:
    """From a peer such as ipv4:192.0.2.1:5000 or ipv6:%5B::1%5D:5000."""
    return unquote(peer.partition(":")[2].rpartition(":")[0]).strip("[]")
