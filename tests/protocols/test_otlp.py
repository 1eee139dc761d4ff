import gzip
import json
from collections import Counter

import pytest
from google.protobuf import json_format
from google.rpc.error_details_pb2 import ErrorInfo
from google.rpc.status_pb2 import Status
from hypothesis import given
from hypothesis import strategies as st
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceResponse
from opentelemetry.proto.logs.v1.logs_pb2 import LogRecord, LogsData
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData
from opentelemetry.proto.trace.v1.trace_pb2 import TracesData

from tests.protocols.cases import OTLP_JSON, PROTOBUF, SIGNALS, field, seeded
from tidegate.protocols.codec import Census, Reply
from tidegate.reasons import Reject

TEXTS = {
    "INFO": "info",
    "DEBUG": "debug",
    "WARNING": "warn",
    "ERROR": "error",
    "FATAL": "critical",
    "trace2": "debug",
    "Information": "info",
    "app error": "error",
    "": None,
    "SEVERE": None,
    "terror": None,
    "x\x1a\x04INFO\x1a": "info",
}
NUMBERS = {0: "info", 1: "debug", 8: "debug", 9: "info", 13: "warn", 20: "error", 21: "critical"}
KINDS = ("gauge", "sum", "histogram", "exponential_histogram", "summary")
# An unknown field. Short bodies are read log by log, and longer ones by column.
PADDING = field(99, bytes(2048))

items = st.tuples(
    st.sampled_from(list(TEXTS)), st.sampled_from(list(NUMBERS)), st.sampled_from(KINDS)
)
resources = st.lists(
    st.tuples(st.sampled_from(["a", "b", None]), st.lists(st.lists(items, max_size=3), max_size=2)),
    max_size=3,
)
both_encodings = pytest.mark.parametrize(
    "codec", [PROTOBUF["logs"], OTLP_JSON["logs"]], ids=["protobuf", "json"]
)


def build(signal, plan):
    """A request, and the service and level of each of its events."""
    request = {"logs": LogsData, "traces": TracesData, "metrics": MetricsData}[signal]()
    noun, events = signal.replace("traces", "spans"), []
    for service, scopes in plan:
        resource = getattr(request, f"resource_{noun}").add()
        if service:
            resource.resource.attributes.add(key="service.name").value.string_value = service
        for entries in scopes:
            scope = getattr(resource, f"scope_{noun}").add()
            for text, number, kind in entries:
                if signal == "logs":
                    scope.log_records.add(severity_text=text, severity_number=number)
                    levels = [TEXTS[text] or NUMBERS[number]]
                elif signal == "traces":
                    scope.spans.add(name=text, status={"code": number % 3})
                    levels = ["error" if number % 3 == 2 else "info"]
                else:
                    points = [{"time_unix_nano": 1}] * (number % 3)
                    scope.metrics.add(name=text, **{kind: {"data_points": points}})
                    levels = ["info"] * len(points)
                events += [(service or "unknown", level) for level in levels]
    return request, events


@pytest.mark.parametrize("signal", SIGNALS)
@seeded
@given(resources)
def test_the_count_equals_a_full_decode_in_every_encoding(signal, plan):
    request, events = build(signal, plan)
    levels = Counter(level for _, level in events) if signal == "logs" else {}
    census = Census(len(events), Counter(service for service, _ in events), levels)
    standard = json_format.MessageToJson(request, use_integers_for_enums=True).encode()
    snake = json_format.MessageToJson(request, preserving_proto_field_name=True).encode("utf-16")
    for codec, body in (
        (PROTOBUF[signal], request.SerializeToString()),
        (PROTOBUF[signal], request.SerializeToString() + PADDING),
        (OTLP_JSON[signal], standard),
        (OTLP_JSON[signal], snake),
    ):
        assert codec.count(body) == OTLP_JSON[signal].count(codec.to_json(body)) == census
        assert [(r.service, r.level) for r in codec.decode(body).records] == events
    assert json.loads(PROTOBUF[signal].to_json(request.SerializeToString())) == json.loads(standard)


@pytest.mark.parametrize("stranger", TEXTS)
def test_levels_of_a_large_batch_are_exact_with_any_text_among_the_usual(stranger):
    texts = ["INFO", "DEBUG", "WARNING", "ERROR", "FATAL"] * 8 + [stranger]
    request, events = build("logs", [("a", [[(text, 13, "") for text in texts]])])
    request.resource_logs[0].scope_logs[0].log_records[0].time_unix_nano = 1
    census = PROTOBUF["logs"].count(request.SerializeToString() + PADDING)
    assert census.levels == Counter(level for _, level in events)


@pytest.mark.parametrize("signal", SIGNALS)
def test_an_empty_request_has_no_events(signal):
    for codec, body in [(PROTOBUF, b""), (OTLP_JSON, b""), (OTLP_JSON, b"{}")]:
        assert codec[signal].count(body) == Census(0, {}, {})
        assert codec[signal].accepted(codec[signal].success(body, 3, 0.0), 3) == 3


POINT = field(1, b"")


@pytest.mark.parametrize(
    ("signal", "body"),
    [
        ("logs", field(1, field(1000, field(2, b"") * 3))),
        ("logs", field(1, field(2, field(2, b"\x1a\x04WARN")) + field(1000, field(2, b"") * 2))),
        ("traces", field(1, field(1000, field(2, b""))) * 3),
        ("metrics", field(1, field(1000, field(2, field(5, POINT * 3))))),
        ("metrics", field(1, field(2, field(2, field(5, POINT) + field(7, POINT) * 2)))),
    ],
)
def test_protobuf_cannot_hide_events(signal, body):
    check_three_events(PROTOBUF[signal], body)
    check_three_events(PROTOBUF[signal], body + PADDING)


@pytest.mark.parametrize(
    ("signal", "body"),
    [
        ("logs", '{"resourceLogs":[{"scopeLogs":[{"logRecords":[{},{}],"logRecords":[{}]}]}]}'),
        ("logs", '{"resourceLogs":[{"scopeLogs":[{"logRecords":[{}],"log_records":[{},{}]}]}]}'),
        ("logs", '{"resourceLogs":[{"scopeLogs":[{"logRecords":[@],"logRecords":null}]}]}'),
        ("logs", '{"resourceLogs":[{"scopeLogs":[{"log_records":[@]}]}],"resourceLogs":[]}'),
        ("logs", r'{"resourceLogs":[{"scopeLogs":[{"log\u0052ecords":[@]}],"scopeLogs":[]}]}'),
        ("logs", '{"resourceLogs":[{"deprecatedScopeLogs":[{"logRecords":[@]}]}]}'),
        ("logs", '{"resourceLogs":[{"instrumentation_library_logs":[{"logRecords":[@]}]}]}'),
        ("logs", '{"ResourceLogs":[{"ScopeLogs":[{"LogRecords":[@]}]}]}'),
        ("logs", '{"resourceLogs":[{"scopeLogs":[{"logRecords":[null,null,{}]}]}]}'),
        ("traces", '{"resourceSpans":[{"scopeSpans":[{"spans":[{}]}]}]}\n' * 3),
        ("metrics", '{"gauge":{"dataPoints":[{}]},"sum":{"dataPoints":[{},{}]}}'),
        ("metrics", '{"sum":{"dataPoints":[{}]},"sum":{"data_points":[{},{}]}}'),
        ("metrics", '{"exponential_histogram":{"dataPoints":[@]},"gauge":null}'),
    ],
)
def test_json_cannot_hide_events(signal, body):
    if signal == "metrics":
        body = '{"resourceMetrics":[{"scopeMetrics":[{"metrics":[' + body + "]}]}]}"
    check_three_events(OTLP_JSON[signal], body.replace("@", "{},{},{}").encode())


def check_three_events(codec, body):
    document = codec.decode(body)
    assert codec.count(body).events == len(document.records) == 3
    assert codec.count(document.encode(document.records[1:])).events == 2


@pytest.mark.parametrize(
    ("codec", "body"),
    [
        (PROTOBUF["logs"], field(1, field(2, field(2, b"")))[:-1]),
        (PROTOBUF["logs"], field(1, b"") + b"\xff"),
        (PROTOBUF["traces"], b'{"resourceSpans":[]}'),
        (OTLP_JSON["logs"], b'{"resourceLogs":[]} trailing'),
        (OTLP_JSON["logs"], b'{"resourceLogs":{}}'),
        (OTLP_JSON["logs"], b"[]"),
    ],
)
def test_what_is_not_a_request_is_malformed(codec, body):
    with pytest.raises(Reject, match=r"request\.malformed"):
        codec.count(body)


@pytest.mark.parametrize(
    ("signal", "body"),
    [
        ("logs", field(1, b"") * 3),
        ("traces", field(1, field(2, field(2, b"") * 3))),
        ("metrics", field(1, field(2, field(2, field(5, POINT * 3))))),
    ],
)
def test_protobuf_of_too_many_parts_is_too_large(monkeypatch, signal, body):
    monkeypatch.setattr("tidegate.protocols.skeleton.MAX_MESSAGES", 2)
    with pytest.raises(Reject, match="too_large"):
        PROTOBUF[signal].count(body + PADDING)


def test_protobuf_nested_to_an_extreme_is_too_deep():
    value = b""
    for _ in range(2000):
        value = field(5, field(1, value))
    body = field(1, field(2, field(2, field(5, value))))
    for read in (PROTOBUF["logs"].count, PROTOBUF["logs"].to_json):
        with pytest.raises(Reject, match="too_deep"):
            read(body)


def test_unknown_fields_and_stray_bytes_survive_an_edit_of_protobuf():
    codec = PROTOBUF["logs"]
    odd = [field(99, b"level-%d" % n) for n in range(4)]
    name = field(1, field(1, b"service.name") + field(2, field(1, b"a\xff\x00")))
    log = field(5, field(1, b"caf\xe9")) + odd[0]
    body = field(1, field(1, name) + field(2, field(2, log) + odd[1]) + odd[2]) + odd[3]
    assert codec.count(body).services == {"a\ufffd\ufffd": 1}
    document = codec.decode(body)
    assert document.records[0].message == "caf\ufffd"
    document.records[0].level, document.records[0].service = "warn", "b"
    edited = document.encode(document.records)
    assert all(part in edited for part in (*odd, b"caf\xe9"))


def test_ids_are_hex_in_json():
    log = LogRecord(trace_id=b"\xab" * 16, body={"double_value": float("nan")})
    line = PROTOBUF["logs"].to_json(field(1, field(2, field(2, log.SerializeToString()))))
    assert json.loads(line)["resourceLogs"][0]["scopeLogs"][0]["logRecords"] == [
        {"traceId": "ab" * 16, "body": {"doubleValue": "NaN"}}
    ]


def partial(rejected, message=""):
    fields = {"rejected_log_records": rejected, "error_message": message}
    return ExportLogsServiceResponse(partial_success=fields).SerializeToString()


@both_encodings
@pytest.mark.parametrize(
    ("status", "body", "accepted"),
    [
        (204, b"", 5),
        (200, partial(2), 3),
        (200, partial(2, "x" * 119), 3),  # its first two bytes are a newline and a brace
        (200, partial(0, "a warning"), 5),
        (200, partial(9), 0),
        (200, b'{"partialSuccess":{"rejectedLogRecords":"2"}}', 3),
        (200, b'\n{"partial_success":{"rejected_log_records":1}}', 4),
        (200, b'{"partialSuccess":{"rejectedLogRecords":-1,"errorMessage":"no"}}', 0),
        (200, b'{"partialSuccess":[]}', 5),
        (200, gzip.compress(partial(4), mtime=0), 1),
        (200, b"\x1f\x8bgarbage", 5),
        (200, b"<html>", 5),
        (503, b"", 0),
        (260, b"ingestion blocked", 0),
    ],
)
def test_the_verdict_is_read_in_either_encoding(codec, status, body, accepted):
    assert codec.accepted(Reply(status, body, {}), 5) == accepted


def parse(reply, message):
    if reply.headers[b"content-type"] == b"application/json":
        return json_format.Parse(reply.body, message())
    return message.FromString(reply.body)


@both_encodings
def test_drops_are_added_to_the_backends_partial_success(codec):
    headers = {b"content-encoding": b"gzip", b"x-request-id": b"7"}
    backend = Reply(202, gzip.compress(partial(1, "too old")), headers)
    reply = codec.report_drops(backend, None, [None] * 4, 3, "sampled")
    assert parse(reply, ExportLogsServiceResponse).SerializeToString() == partial(
        4, "too old; sampled"
    )
    assert reply.headers == {b"x-request-id": b"7", b"content-type": codec.content_type}


@both_encodings
def test_a_refusal_is_a_status_that_carries_the_code(codec):
    reply = codec.refusal(Reject("quota.exceeded", "Over \ud800.", 429))
    status, info = parse(reply, Status), ErrorInfo()
    assert (reply.status, status.code, status.message) == (429, 8, "quota.exceeded: Over ?.")
    assert status.details[0].Unpack(info)
    assert (info.reason, info.metadata["code"]) == ("QUOTA_EXCEEDED", "quota.exceeded")


@pytest.mark.parametrize("key", [b"logRecords", b"log_records", b"LogRecords", rb"log\u0052ecords"])
def test_records_under_a_repeated_key_count_in_any_spelling(key):
    body = b'{"resourceLogs":[{"scopeLogs":[{"%b":[{},{}]}],"scopeLogs":[{"logRecords":[{}]}]}]}'
    assert OTLP_JSON["logs"].count(body % key).events == 3
