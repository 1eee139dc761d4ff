"""The OTLP/HTTP codecs: a signal in an encoding, with partial success and google.rpc.Status."""

import re
from abc import abstractmethod
from typing import Any, Final

from google.protobuf import json_format
from google.protobuf.message import DecodeError
from google.rpc import code_pb2, error_details_pb2, status_pb2  # type: ignore[import-untyped]

from tidegate.protocols import jsontext
from tidegate.protocols.codec import (
    Census,
    Codec,
    Document,
    Endpoint,
    Handshake,
    Protocol,
    Reply,
    Signal,
)
from tidegate.protocols.media import MediaTypes
from tidegate.protocols.otlp import json_lenient, proto_count, proto_schema, series
from tidegate.protocols.otlp.json_count import JsonCounter
from tidegate.protocols.otlp.json_document import JsonTree
from tidegate.protocols.otlp.json_values import get
from tidegate.protocols.otlp.proto_document import ProtobufTree
from tidegate.protocols.otlp.signals import NAMES
from tidegate.protocols.record import Record
from tidegate.protocols.skeleton import skeletons, undecodable
from tidegate.protocols.verdict import encodable, is_success, reply_body, with_body
from tidegate.reasons import Reject

_Response: Final = skeletons(
    Response={"partial": (1, "Partial")},
    Partial={"rejected": (1, "int64"), "message": (2, "bytes")},
)["Response"]

# Full success as the specification has it, and as the Collector writes it.
_PLAIN_SUCCESSES: Final = (b"", b"\n\x00", b"{}", b'{"partialSuccess":{}}')

_RPC_CODES: Final = {
    401: code_pb2.UNAUTHENTICATED,
    402: code_pb2.RESOURCE_EXHAUSTED,
    403: code_pb2.PERMISSION_DENIED,
    404: code_pb2.NOT_FOUND,
    405: code_pb2.UNIMPLEMENTED,
    408: code_pb2.DEADLINE_EXCEEDED,
    413: code_pb2.RESOURCE_EXHAUSTED,
    429: code_pb2.RESOURCE_EXHAUSTED,
    502: code_pb2.UNAVAILABLE,
    503: code_pb2.UNAVAILABLE,
    504: code_pb2.DEADLINE_EXCEEDED,
}


def status_of(reject: Reject) -> Any:
    """A refusal as google.rpc.Status. Exporters log only the message, so the code leads it."""
    otherwise = code_pb2.INVALID_ARGUMENT if reject.status < 500 else code_pb2.INTERNAL
    status = status_pb2.Status(
        code=_RPC_CODES.get(reject.status, otherwise), message=encodable(str(reject))
    )
    # ErrorInfo wants its reason in UPPER_SNAKE_CASE, of at most 63 characters.
    reason = re.sub("[^A-Z0-9]", "_", reject.code.upper())[:63]
    metadata = {"code": encodable(reject.code)}
    status.details.add().Pack(
        error_details_pb2.ErrorInfo(reason=reason, domain="tidegate", metadata=metadata)
    )
    return status


class Otlp(Codec):
    protocol = "otlp"
    content_type: bytes

    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        self._rejected_key = NAMES[signal].rejected

    def accepted(self, reply: Reply, sent: int) -> int:
        if reply.status == 200 and reply.body in _PLAIN_SUCCESSES:
            return sent
        return sent - self._partial(reply, sent)[0] if is_success(reply) else 0

    def report_drops(
        self, reply: Reply, document: Document | None, kept: list[Record], dropped: int, why: str
    ) -> Reply:
        rejected, message = self._partial(reply, len(kept))
        message = encodable("; ".join(filter(None, (message, why))))
        return with_body(reply, self._word_partial(rejected + dropped, message), self.content_type)

    def _partial(self, reply: Reply, sent: int) -> tuple[int, str]:
        """How many events a 2xx reply rejects and why, in whichever encoding it came.

        JSON is tried first, as no response in protobuf is a JSON object.
        """
        body = reply_body(reply)
        if response := jsontext.reply_object(body):
            partial = get(response, "partialSuccess")
            rejected = jsontext.integer(get(partial, self._rejected_key)) or 0
            message = get(partial, "errorMessage")
        else:
            try:
                partial = _Response.FromString(body).partial
            except DecodeError:
                return 0, ""
            rejected, message = partial.rejected, proto_schema.text(partial.message)
        # LogTide says -1 when it stored nothing.
        rejected = rejected if 0 <= rejected <= sent else sent
        return rejected, message if isinstance(message, str) else ""

    @abstractmethod
    def _word_partial(self, rejected: int, message: str) -> bytes: ...


class OtlpProtobuf(Otlp):
    content_type = b"application/x-protobuf"

    def count(self, body: bytes) -> Census:
        return proto_count.count(self.signal, body)

    def series(self, body: bytes) -> list[bytes]:
        return series.of_protobuf(body)

    def decode(self, body: bytes) -> Document:
        return ProtobufTree(self.signal, body)

    def to_json(self, body: bytes) -> bytes:
        try:
            request = proto_schema.REQUESTS[self.signal].FromString(body)
        except DecodeError as error:
            raise undecodable(error) from None
        return jsontext.standard_line(proto_schema.as_json(request))

    def success(self, body: bytes, events: int, now: float) -> Reply:
        return Reply(200, b"", {b"content-type": self.content_type})

    def refusal(self, reject: Reject) -> Reply:
        body = status_of(reject).SerializeToString()
        return Reply(reject.status, body, {b"content-type": self.content_type})

    def _word_partial(self, rejected: int, message: str) -> bytes:
        response = _Response(partial={"rejected": rejected, "message": message.encode()})
        return bytes(response.SerializeToString())


class OtlpJson(Otlp):
    content_type = b"application/json"

    def __init__(self, signal: Signal) -> None:
        super().__init__(signal)
        self._counter = JsonCounter(signal)

    def count(self, body: bytes) -> Census:
        return self._counter.count(body)

    def series(self, body: bytes) -> list[bytes]:
        return series.of_json(body, standard=self._counter.skim.recall(body) is not None)

    def decode(self, body: bytes) -> Document:
        return JsonTree(self.signal, body, self._counter.skim.recall(body))

    def to_json(self, body: bytes) -> bytes:
        if self._counter.skim.recall(body) is not None:
            return jsontext.one_line(body)
        return jsontext.standard_line(json_lenient.read_request(self.signal, body))

    def success(self, body: bytes, events: int, now: float) -> Reply:
        return Reply(200, b"{}", {b"content-type": self.content_type})

    def refusal(self, reject: Reject) -> Reply:
        body = jsontext.dumps(json_format.MessageToDict(status_of(reject)))
        return Reply(reject.status, body, {b"content-type": self.content_type})

    def _word_partial(self, rejected: int, message: str) -> bytes:
        partial = {self._rejected_key: str(rejected), "errorMessage": message}
        return jsontext.dumps({"partialSuccess": partial})


def _endpoint(signal: Signal) -> Endpoint:
    protobuf, json = OtlpProtobuf(signal), OtlpJson(signal)
    types = MediaTypes(
        {
            "application/x-protobuf": protobuf,
            "application/protobuf": protobuf,
            "application/json": json,
        },
        "application/x-protobuf or application/json",
    )
    # Whoever sends a type that is neither is likelier to be a person than an exporter.
    return Endpoint(types.__getitem__, json)


ENDPOINTS: Final = {signal: _endpoint(signal) for signal in NAMES}

# LogTide's OTLP routes answer a GET, and its users' health checks rely on it.
_PROBE: Final = Handshake(
    ENDPOINTS["logs"].default,
    frozenset({"GET", "HEAD"}),
    lambda *_: Reply(200, b'{"status":"ok"}', {b"content-type": b"application/json"}),
    anonymous=True,
)

PROTOCOL: Final = Protocol(
    Otlp.protocol,
    (
        # The standard path, LogTide's, and the one under which Loki and Mimir take OTLP.
        *((f"(?:/v1|/v1/otlp|/otlp/v1)/{signal}", ENDPOINTS[signal]) for signal in NAMES),
        ("/v1/otlp/(?:logs|traces|metrics)", _PROBE),
    ),
)
