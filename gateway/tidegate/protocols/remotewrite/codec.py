"""The remote write codecs. Only 2.0 says, in headers, how much of a request was written."""

from typing import Final

from tidegate.protocols import compression, jsontext
from tidegate.protocols.codec import Census, Codec, Document, Reply
from tidegate.protocols.remotewrite import rendering, series
from tidegate.protocols.remotewrite.document import WriteDocument
from tidegate.protocols.remotewrite.request import Request, count
from tidegate.protocols.remotewrite.schema import KINDS, V1, V2
from tidegate.protocols.verdict import plain_refusal
from tidegate.reasons import Reject

_WRITTEN: Final = {
    kind: f"x-prometheus-remote-write-{kind}-written".encode() for kind in V2.numbers
}
_NO_CONTENT: Final = Reply(204, b"", {})


class RemoteWrite1(Codec):
    protocol = "prometheus"
    signal = "metrics"
    request_headers = (
        "x-prometheus-remote-write-version",
        "x-victoriametrics-remote-write-version",
    )
    reply_headers = tuple(_WRITTEN.values())
    version = V1

    def unpack(self, wire: bytes, encoding: str, limit: int) -> bytes:
        """With no header, Prometheus takes the body for snappy. vmagent says zstd."""
        return compression.decompress(wire, encoding or "snappy", limit)

    def pack(self, body: bytes, encoding: str) -> tuple[bytes, str]:
        return compression.compress(body, encoding or "snappy")

    def count(self, body: bytes) -> Census:
        return count(self.version, body)

    def series(self, body: bytes) -> list[bytes]:
        return series.hashes(Request(self.version, body))

    def decode(self, body: bytes) -> Document:
        return WriteDocument(Request(self.version, body))

    def to_json(self, body: bytes) -> bytes:
        return jsontext.standard_line(rendering.as_json(Request(self.version, body)))

    def accepted(self, reply: Reply, sent: int) -> int:
        # Some receivers write zeros in the headers of 2.0 when they take a request of 1.0.
        return sent if 200 <= reply.status < 300 else _written(reply, sent)

    def success(self, body: bytes, events: int, now: float) -> Reply:
        return _NO_CONTENT

    def refusal(self, reject: Reject) -> Reply:
        return plain_refusal(reject)

    def refuse_part(self, reply: Reply, reject: Reject) -> Reply:
        """A partial write is no 2xx. After a 429, senders would write the same samples again."""
        message = f"{reject.message} The samples of known series were written."
        refusal = plain_refusal(Reject(reject.code, message, 400))
        written = {
            name: reply.headers[name] for name in self.reply_headers if name in reply.headers
        }
        return Reply(refusal.status, refusal.body, refusal.headers | written)


class RemoteWrite2(RemoteWrite1):
    version = V2

    def accepted(self, reply: Reply, sent: int) -> int:
        """A receiver that knows only 1.0 reads an empty request, and answers a bare 204."""
        return _written(reply, sent)

    def success(self, body: bytes, events: int, now: float) -> Reply:
        request = Request(self.version, body)
        return Reply(204, b"", {h: b"%d" % request.total(kind) for kind, h in _WRITTEN.items()})

    def refusal(self, reject: Reject) -> Reply:
        reply = super().refusal(reject)
        return Reply(
            reply.status, reply.body, reply.headers | dict.fromkeys(_WRITTEN.values(), b"0")
        )


def _written(reply: Reply, sent: int) -> int:
    counts = (reply.headers.get(_WRITTEN[kind], b"").strip() for kind in KINDS)
    return min(sent, sum(int(count) for count in counts if count.isdigit() and len(count) < 20))
