"""Counts JSON logs, and reads and words replies in LogTide's shapes."""

from datetime import UTC, datetime
from typing import Final

import msgspec

from tidegate.protocols import jsontext
from tidegate.protocols.codec import Census, Codec, Document, Endpoint, Protocol, Reply
from tidegate.protocols.jsonlogs import fields, skim
from tidegate.protocols.jsonlogs.document import JsonDocument, walk
from tidegate.protocols.media import MediaTypes
from tidegate.protocols.record import Record
from tidegate.protocols.tally import tally
from tidegate.protocols.verdict import encodable, reply_body, with_body
from tidegate.reasons import Reason, Reject

_JSON: Final = b"application/json"
_ADVICE: Final = "application/json or application/x-ndjson"


class _Receipt(msgspec.Struct, gc=False):
    """The usual reply: a count or nothing, and no record rejected."""

    received: int = -1
    rejected: jsontext.Absent = 0


_read_receipt: Final = msgspec.json.Decoder(_Receipt).decode


class JsonLogs(Codec):
    protocol = "json"
    signal = "logs"

    def count(self, body: bytes) -> Census:
        jsontext.check_density(body)
        if skimmed := skim.SKIM.read(body):
            return skim.census(skimmed[1])
        return _count_leniently(body)

    def decode(self, body: bytes) -> Document:
        return JsonDocument(body)

    def to_json(self, body: bytes) -> bytes:
        return jsontext.one_line(body)

    def accepted(self, reply: Reply, sent: int) -> int:
        if not 200 <= reply.status < 300:
            return 0
        if not reply.body:
            return sent
        try:
            received: int | None = _read_receipt(reply.body).received
        except jsontext.STRICT_ERRORS:
            receipt = jsontext.reply_object(reply_body(reply))
            received, listed = jsontext.integer(receipt.get("received")), receipt.get("rejected")
            rejected = len(listed) if isinstance(listed, list) else jsontext.integer(listed)
            sent -= min(max(rejected or 0, 0), sent)
        return received if received is not None and 0 <= received < sent else sent

    def success(self, body: bytes, events: int, now: float) -> Reply:
        timestamp = datetime.fromtimestamp(now, UTC).isoformat(timespec="milliseconds")
        receipt = {"received": events, "timestamp": timestamp.replace("+00:00", "Z")}
        return Reply(200, jsontext.dumps(receipt), {b"content-type": _JSON})

    def refusal(self, reject: Reject) -> Reply:
        message, code = encodable(reject.message), encodable(reject.code)
        error = {"statusCode": reject.status, "error": message, "code": code}
        return Reply(reject.status, jsontext.dumps(error), {b"content-type": _JSON})

    def report_drops(
        self, reply: Reply, document: Document | None, kept: list[Record], dropped: int, why: str
    ) -> Reply:
        """LogTide leaves filtered records out of `received` and does not call them rejected."""
        if kept or "received" not in (receipt := jsontext.reply_object(reply_body(reply))):
            return reply
        return with_body(reply, jsontext.dumps(receipt | {"received": 0}), _JSON)


class UndeclaredJsonLogs(JsonLogs):
    """For a content type that promises nothing: a body that is not JSON is of the wrong type."""

    def count(self, body: bytes) -> Census:
        try:
            return super().count(body)
        except Reject as reject:
            if reject.code != Reason.MALFORMED.code:
                raise
            raise Reason.UNSUPPORTED_TYPE.reject(
                f"{reject.message} This route takes only JSON logs: {_ADVICE}."
            ) from None


def _count_leniently(body: bytes) -> Census:
    logs = [log for _, run in walk(body) for log in run]
    services = tally(map(fields.read_service, logs), str)
    return Census(len(logs), services, tally(map(fields.read_level, logs), str))


CODEC: Final = JsonLogs()

_DECLARED: Final = (
    "application/json",
    "application/x-ndjson",
    "application/ndjson",
    "application/jsonl",
    "application/x-jsonl",
    "application/jsonlines",
    "application/x-jsonlines",
    "+json",
)
# The last is what curl sends unless it is told otherwise.
_UNDECLARED: Final = ("", "text/plain", "application/x-www-form-urlencoded")
_TYPES: Final = MediaTypes(
    dict.fromkeys(_DECLARED, CODEC) | dict.fromkeys(_UNDECLARED, UndeclaredJsonLogs()), _ADVICE
)

ENDPOINT: Final = Endpoint(_TYPES.__getitem__, CODEC)
PROTOCOL: Final = Protocol(CODEC.protocol, (("/api/v1/ingest(?:/single)?", ENDPOINT),))
