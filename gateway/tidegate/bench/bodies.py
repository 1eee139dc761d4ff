"""Request bodies in every protocol, with records of about 300 bytes. No two are alike."""

import json
import random
import struct
import time
from collections.abc import Callable, Sequence
from typing import Final, NamedTuple

import cramjam
from google.protobuf import json_format
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest

_SEVERITIES: Final = {"debug": 5, "info": 9, "warn": 13, "error": 17}
_WORDS: Final = [
    "request",
    "served",
    "cache",
    "miss",
    "user",
    "order",
    "payment",
    "retry",
    "upstream",
    "timeout",
    "queue",
    "worker",
    "shard",
    "commit",
    "index",
    "session",
    "cart",
    "checkout",
    "inventory",
    "latency",
    "ok",
    "failed",
    "started",
    "finished",
]
# Records are of the present, since a plugin may drop old ones.
_EPOCH: Final = int(time.time())
_STAMP: Final = time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(_EPOCH))


class Line(NamedTuple):
    service: str
    level: str
    message: str
    attributes: dict[str, str]


class Format(NamedTuple):
    path: str
    headers: dict[str, str]
    # The decompressed body.
    build: Callable[[Sequence[Line]], bytes]
    signal: str = "logs"
    snappy: bool = False

    def wire(self, body: bytes) -> bytes:
        return bytes(cramjam.snappy.compress_raw(body)) if self.snappy else body


def lines(count: int, seed: int) -> list[Line]:
    """One service's lines, at mixed levels."""
    chance = random.Random(seed)
    service = f"service-{chance.randrange(8)}"
    return [
        Line(
            service,
            chance.choices(list(_SEVERITIES), (2, 6, 1, 1))[0],
            " ".join(chance.choices(_WORDS, k=40))[:160],
            {"request_id": f"r{chance.getrandbits(40):010x}", "route": f"/{chance.choice(_WORDS)}"},
        )
        for _ in range(count)
    ]


def _json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def _flat(line: Line, time_key: str = "time", level_key: str = "level") -> dict[str, object]:
    own = {time_key: _STAMP, "service": line.service, level_key: line.level}
    return {**own, "message": line.message, **line.attributes}


def _otlp(batch: Sequence[Line]) -> ExportLogsServiceRequest:
    request = ExportLogsServiceRequest()
    group = request.resource_logs.add()
    group.resource.attributes.add(key="service.name").value.string_value = batch[0].service
    scope = group.scope_logs.add()
    for n, line in enumerate(batch):
        record = scope.log_records.add(severity_text=line.level.upper())
        record.severity_number = _SEVERITIES[line.level]  # type: ignore[assignment]
        record.time_unix_nano = record.observed_time_unix_nano = _EPOCH * 10**9 + n
        record.body.string_value = line.message
        for key, value in (line.attributes | {"code.function.name": "handle_request"}).items():
            record.attributes.add(key=key).value.string_value = value
    return request


def _otlp_json(batch: Sequence[Line]) -> bytes:
    return _json(json_format.MessageToDict(_otlp(batch), use_integers_for_enums=True))


def _varint(value: int) -> bytes:
    low, rest = value & 0x7F, value >> 7
    return bytes([low | 0x80]) + _varint(rest) if rest else bytes([low])


def _field(number: int, *content: bytes) -> bytes:
    return _varint(number << 3 | 2) + _varint(sum(map(len, content))) + b"".join(content)


def _by_level(batch: Sequence[Line]) -> dict[str, list[Line]]:
    return {
        level: found for level in _SEVERITIES if (found := [x for x in batch if x.level == level])
    }


def _loki(batch: Sequence[Line]) -> bytes:
    stamp = _field(1, b"\x08", _varint(_EPOCH))
    return b"".join(
        _field(
            1,
            _field(1, f'{{level="{level}", service_name="{group[0].service}"}}'.encode()),
            *(_field(2, stamp, _field(2, _json(_flat(line)))) for line in group),
        )
        for level, group in _by_level(batch).items()
    )


def _loki_json(batch: Sequence[Line]) -> bytes:
    streams = [
        {
            "stream": {"level": level, "service_name": group[0].service},
            "values": [[str(_EPOCH * 10**9), _json(_flat(line)).decode()] for line in group],
        }
        for level, group in _by_level(batch).items()
    ]
    return _json({"streams": streams})


def _remote_write(batch: Sequence[Line]) -> bytes:
    def series(line: Line) -> bytes:
        words = line.message.split()
        labels = {"__name__": f"{words[0]}_total", "job": line.service, **line.attributes}
        labels |= {f"label_{n}": "-".join(words[4 * n : 4 * n + 4]) for n in range(4)}
        pairs = (
            _field(1, _field(1, k.encode()), _field(2, v.encode()))
            for k, v in sorted(labels.items())
        )
        return _field(
            1, *pairs, _field(2, b"\x09", struct.pack("<d", 1), b"\x10", _varint(_EPOCH * 1000))
        )

    return b"".join(map(series, batch))


def _ndjson(batch: Sequence[Line], before: bytes = b"") -> bytes:
    return b"".join(before + _json(_flat(line, "@timestamp")) + b"\n" for line in batch)


def _hec(batch: Sequence[Line]) -> bytes:
    def event(line: Line) -> bytes:
        fields = {key: value for key, value in _flat(line).items() if key != "time"}
        return _json({"time": _EPOCH, "source": line.service, "event": fields})

    return b"".join(map(event, batch))


_JSON: Final = {"Content-Type": "application/json"}
_PROTOBUF: Final = {"Content-Type": "application/x-protobuf"}
_NDJSON: Final = {"Content-Type": "application/x-ndjson"}

FORMATS: Final = {
    "json": Format("/api/v1/ingest", _JSON, lambda b: _json({"logs": list(map(_flat, b))})),
    "otlp": Format("/v1/logs", _PROTOBUF, lambda b: _otlp(b).SerializeToString()),
    "otlp-json": Format("/v1/logs", _JSON, _otlp_json),
    "loki": Format("/loki/api/v1/push", _PROTOBUF, _loki, snappy=True),
    "loki-json": Format("/loki/api/v1/push", _JSON, _loki_json),
    "prometheus": Format(
        "/api/v1/write", _PROTOBUF | {"Content-Encoding": "snappy"}, _remote_write, "metrics", True
    ),
    "elasticsearch": Format(
        "/_bulk", _NDJSON, lambda b: _ndjson(b, b'{"create":{"_index":"logs"}}\n')
    ),
    "splunk": Format("/services/collector/event", _JSON, _hec),
    "datadog": Format(
        "/api/v2/logs", _JSON, lambda b: _json([_flat(line, "timestamp", "status") for line in b])
    ),
    "logzio": Format("/", {"Content-Type": "text/plain"}, _ndjson),
}
