"""OTLP/gRPC goes through the same pipeline as HTTP, to a backend on either transport."""

import asyncio
import gzip
import signal
import socket
import threading
from pathlib import Path

import grpc
import pytest
from aiohttp import web
from google.rpc import error_details_pb2, status_pb2
from grpc import StatusCode as Code
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceResponse

from tests.harness import payloads
from tests.harness.node import BYTES, EVENT_CAP, EVENTS
from tests.harness.payloads import JSON, PROTOBUF
from tests.harness.waiting import eventually, settles_on
from tests.ingest.upstream import grpc_rig
from tests.ingest.upstream.grpc_rig import METHODS, GrpcBackend, export, retry_delay, status
from tidegate.node import ports
from tidegate.settings.load import SettingsError
from tidegate.settings.schema import OptionalAddress

ON = {"TIDEGATE_GRPC_LISTEN": "127.0.0.1:0"}
LIMIT = 256 * 1024
METERS = {
    "logs": (EVENTS, BYTES),
    "traces": ("spans.ingested", "spans.ingested.bytes"),
    "metrics": ("metrics.ingested.datapoints", "metrics.ingested.bytes"),
}
CONFIG = """
routes = [
    {{ project = "grpc", protocol = "otlp", upstream = "collector", pass_headers = ["X-Team"] }},
    {{ project = "hasty", protocol = "otlp", upstream = "hasty" }},
    {{ project = "stern", over_quota = 403 }},
    {{ project = "lossy", over_quota = "drop" }},
]
[ingest]
max_body_size = {limit}
body_timeout_ms = 3000
[upstreams.collector]
url = "{url}"
transport = "grpc"
headers = {{ X-Scope-OrgID = "{{organization}}" }}
[upstreams.hasty]
url = "{url}"
transport = "grpc"
headers = {{ X-Scope-OrgID = "{{organization}}" }}
timeout_ms = 500
"""
POLICY = """
from tidegate import Reject, hookimpl

@hookimpl
def before_ingest(batch):
    if batch.headers.get("X-Policy") == "refuse":
        raise Reject("policy.no", f"Nej, {batch.protocol} från {batch.client_ip}." + "é" * 9000)
    if batch.headers.get("X-Policy") == "thin":
        batch.keep(lambda record: record.message != "line 0")
"""


@pytest.fixture(scope="module")
def collector():
    server = GrpcBackend()
    yield server
    server.stop()


@pytest.fixture(scope="module")
def node(new_module_node, collector):
    node = new_module_node(env=ON, config=CONFIG.format(limit=LIMIT, url=collector.url))
    (node.plugins_dir / "policy.py").write_text(POLICY)
    return node.start()


@pytest.fixture
def relayed(node):
    """A tenant whose backend takes gRPC."""
    yield node.tenant(project="grpc")
    node.assert_all_settled()


def logs(count):
    return payloads.otlp("logs", count)


def partial(rejected, message):
    terms = {"rejected_log_records": rejected, "error_message": message}
    return ExportLogsServiceResponse(partial_success=terms).SerializeToString()


def hold(released, response):
    async def answer(*_):
        await asyncio.to_thread(released.wait, 60)
        return response

    return answer


@pytest.mark.parametrize("kind", METERS)
def test_a_message_goes_on_as_otlp_http_and_is_metered_by_its_full_size(tenant, kind):
    message, served = payloads.otlp(kind, 70), tenant.node.metric("requests_total", status="200")
    for compression in (None, grpc.Compression.Gzip, grpc.Compression.Deflate):
        assert export(tenant, message, kind, compression=compression).result() == b""

    assert [(r.target, r.body) for r in tenant.received] == [(f"/v1/{kind}", message)] * 3
    assert tenant.received[0].headers["Content-Type"] == PROTOBUF
    settles_on(tenant.usage, dict(zip(METERS[kind], (210, 3 * len(message)), strict=True)))
    assert tenant.node.metric("requests_total", status="200") == served + 3


def test_neither_the_key_nor_other_metadata_goes_upstream(tenant):
    metadata = {"authorization": f"Bearer {tenant.key}", "x-scope-orgid": "other", "a-bin": b"\0"}
    assert export(tenant, logs(1), metadata=metadata).code() is Code.OK
    assert {name.lower() for name in tenant.received[0].headers} == {
        *("host", "content-length", "content-type", "user-agent", "x-scope-orgid")
    }


def test_a_key_that_is_not_in_force_is_refused_and_audited(node, tenant):
    refused = node.metric("requests_total", status="401")
    for metadata, code in (({}, "auth.key_missing"), ({"x-api-key": "no"}, "auth.key_unknown")):
        call = export(tenant, logs(1), metadata=metadata)
        assert (call.code(), call.details().partition(":")[0]) == (Code.UNAUTHENTICATED, code)
    assert node.metric("requests_total", status="401") == refused + 2

    node.api("DELETE", f"/api/v1/admin/keys/{tenant.key_id}")
    eventually(lambda: "auth.key_revoked" in (export(tenant, b"").details() or ""))
    eventually(lambda: "auth.key_revoked" in str(tenant.audit()))
    assert tenant.usage() == {}


def test_the_cap_holds_over_both_transports_and_the_refusal_is_retried(node):
    tenant = node.tenant(limits={EVENT_CAP: 10})
    assert tenant.send(4).ok
    trailers = dict(export(tenant, logs(6)).trailing_metadata())
    assert (trailers["x-quota-limit"], trailers["x-quota-remaining"]) == ("10", "0")

    call = export(tenant, logs(1))
    assert (call.code(), retry_delay(status(call))) == (Code.RESOURCE_EXHAUSTED, 2)
    assert "has used 10 of its 10" in call.details()
    assert dict(call.trailing_metadata())["x-quota-name"] == EVENT_CAP
    info = error_details_pb2.ErrorInfo()
    assert status(call).details[0].Unpack(info)
    assert call.details().startswith(info.metadata["code"])
    tenant.assert_metered(10)


def test_a_route_chooses_what_the_cap_looks_like(node):
    call = export(node.tenant(project="stern", limits={EVENT_CAP: 1}), logs(2))
    assert (call.code(), retry_delay(status(call))) == (Code.PERMISSION_DENIED, None)
    call = export(node.tenant(project="lossy", limits={EVENT_CAP: 1}), logs(2))
    dropped = ExportLogsServiceResponse.FromString(call.result()).partial_success
    assert dropped.rejected_log_records == 2


def test_hooks_refuse_and_edit(tenant):
    call = export(tenant, logs(3), metadata={"x-api-key": tenant.key, "x-policy": "refuse"})
    assert call.code() is Code.PERMISSION_DENIED
    assert call.details().startswith("policy.no: Nej, otlp från 127.0.0.1.éé")

    call = export(tenant, logs(3), metadata={"x-api-key": tenant.key, "x-policy": "thin"})
    assert call.result() == partial(1, "Dropped by the gateway: policy.policy.")
    assert b"line 0" not in tenant.received[0].body
    tenant.assert_metered(2)


@pytest.mark.parametrize("message", [b"\x0a\x7fshort", b"{}", gzip.compress(b"{}")])
def test_a_message_that_is_not_otlp_is_refused(tenant, message):
    call = export(tenant, message)
    assert (call.code(), tenant.received) == (Code.INVALID_ARGUMENT, [])
    assert call.details().startswith("request.malformed")


@pytest.mark.parametrize(
    ("size", "words"), [(LIMIT + 1, "request.too_large"), (20 << 20, "larger than max")]
)
@pytest.mark.parametrize("compression", [None, grpc.Compression.Gzip])
def test_a_message_over_the_limit_is_refused_for_good(tenant, size, words, compression):
    call = export(tenant, bytes(size), compression=compression)
    assert (call.code(), tenant.received) == (Code.RESOURCE_EXHAUSTED, [])
    assert ("request.too_large" if compression else words) in call.details()
    assert b"RetryInfo" not in dict(call.trailing_metadata()).get(grpc_rig.DETAILS, b"")


def test_a_call_with_no_message_or_a_late_one_is_refused(node, tenant):
    done, metadata = threading.Event(), [("x-api-key", tenant.key)]
    with grpc_rig.channel(node) as channel:
        start = channel.stream_unary(METHODS["logs"]).future
        empty = start(iter(()), 60, metadata)
        assert empty.details().startswith("request.incomplete")
        late = start(iter(done.wait, True), 60, metadata)
        assert late.details().startswith("request.too_slow")
        done.set()


@pytest.mark.parametrize(
    ("response", "rejected"),
    [
        (lambda: web.Response(body=partial(3, "old"), content_type=PROTOBUF), 3),
        (
            lambda: web.Response(
                body=gzip.compress(partial(3, "old")), headers={"Content-Encoding": "gzip"}
            ),
            3,
        ),
        (
            lambda: web.json_response(
                {"partialSuccess": {"rejectedLogRecords": -1, "errorMessage": "old"}}
            ),
            10,
        ),
        (lambda: web.Response(status=204), 0),
        (lambda: web.Response(text="OK"), 0),
    ],
)
def test_an_http_backends_success_becomes_a_protobuf_response(tenant, response, rejected):
    tenant.backend_answers(lambda *_: response())
    assert export(tenant, logs(10)).result() == (partial(rejected, "old") if rejected else b"")
    tenant.assert_metered(10 - rejected)


@pytest.mark.parametrize(
    ("http", "retry_after", "code", "delay"),
    [
        (302, None, Code.INTERNAL, None),
        (400, None, Code.INVALID_ARGUMENT, None),
        (401, None, Code.UNAUTHENTICATED, None),
        (413, "5", Code.RESOURCE_EXHAUSTED, None),
        (429, None, Code.RESOURCE_EXHAUSTED, 2),
        (429, "17", Code.RESOURCE_EXHAUSTED, 17),
        (429, "Sun, 06 Nov 1994 08:49:37 GMT", Code.RESOURCE_EXHAUSTED, 0),
        (500, None, Code.INTERNAL, None),
        (503, "9" * 30, Code.UNAVAILABLE, 86_400),
        (504, "soon", Code.DEADLINE_EXCEEDED, None),
    ],
)
def test_an_http_backends_refusal_becomes_a_status(tenant, http, retry_after, code, delay):
    headers = {"Retry-After": retry_after} if retry_after else {}
    tenant.backend_answers(lambda *_: web.Response(status=http, text="not now", headers=headers))
    call = export(tenant, logs(1))
    assert (call.code(), retry_delay(status(call))) == (code, delay)
    assert call.details() == f"The backend answered {http}: not now"


def test_a_batch_whose_fate_is_unknown_is_deadline_exceeded(tenant):
    tenant.backend_answers(lambda _, request: request.transport.abort() or web.Response())
    call = export(tenant, logs(1))
    assert call.code() is Code.DEADLINE_EXCEEDED
    assert call.details().startswith("backend.no_answer")


@pytest.mark.parametrize("timeout", [None, 2])
def test_a_client_that_gives_up_after_the_batch_left_is_still_metered(node, tenant, timeout):
    released = threading.Event()
    tenant.backend_answers(hold(released, web.Response()))
    with grpc_rig.channel(node) as channel:
        grpc.channel_ready_future(channel).result(60)
        metadata = [("x-api-key", tenant.key)]
        call = channel.unary_unary(METHODS["logs"]).future(logs(4), timeout, metadata)
        eventually(lambda: len(tenant.received) == 1)
        if timeout is None:
            call.cancel()
        assert call.code() is (Code.DEADLINE_EXCEEDED if timeout else Code.CANCELLED)
    assert node.metric("requests_in_flight") == 1
    released.set()
    tenant.assert_metered(4)


@pytest.mark.parametrize("kind", METERS)
def test_a_grpc_backend_gets_protobuf_from_either_transport(relayed, collector, kind):
    message = payloads.otlp(kind, 5)
    assert export(relayed, message, kind).result() == b""
    headers = {"Content-Encoding": "gzip", "X-Team": "red"}
    assert relayed.post(f"/v1/{kind}", gzip.compress(message), PROTOBUF, headers=headers).ok

    first, second = collector.received[relayed.organization]
    assert (first.method, first.message) == (second.method, second.message)
    assert (first.method, first.message) == (METHODS[kind], message)
    assert second.metadata["x-team"] == "red"
    assert relayed.key not in str([first, second])
    relayed.assert_metered(10, METERS[kind][0])


def test_what_grpc_cannot_carry_is_refused_and_not_billed(relayed, collector):
    reply = relayed.post("/v1/logs", payloads.otlp("logs", 2, JSON), JSON)
    assert (reply.status_code, "only OTLP as protobuf" in reply.json()["message"]) == (415, True)
    reply = relayed.post("/v1/logs", logs(1), PROTOBUF, headers={"X-Team": "röd"})
    assert (reply.status_code, b"x-team header" in reply.content) == (400, True)
    assert (collector.received[relayed.organization], relayed.usage()) == ([], {})


def test_a_grpc_backends_partial_success_is_relayed_and_metered(relayed, collector):
    collector.answers[relayed.organization] = lambda _: partial(3, "old")
    assert export(relayed, logs(10)).result() == partial(3, "old")
    assert relayed.post("/v1/logs", logs(10), PROTOBUF).content == partial(3, "old")
    relayed.assert_metered(14)


@pytest.mark.parametrize(
    ("code", "delay", "http"),
    [
        (Code.INVALID_ARGUMENT, None, 400),
        (Code.RESOURCE_EXHAUSTED, None, 413),
        (Code.RESOURCE_EXHAUSTED, 7, 429),
        (Code.INTERNAL, None, 500),
        (Code.DATA_LOSS, None, 502),
        (Code.UNAVAILABLE, 7, 503),
        (Code.DEADLINE_EXCEEDED, None, 504),
    ],
)
def test_a_grpc_backends_refusal_reaches_both_kinds_of_sender(
    relayed, collector, code, delay, http
):
    said = status_pb2.Status(code=code.value[0], message="inte nu, kära du")
    if delay:
        said.details.add().Pack(error_details_pb2.RetryInfo(retry_delay={"seconds": delay}))
    trailers = ((grpc_rig.DETAILS, said.SerializeToString()),) if delay else ()
    collector.answers[relayed.organization] = lambda call: call.abort(code, said.message, trailers)

    call = export(relayed, logs(1))
    assert (call.code(), call.details(), status(call)) == (code, said.message, said)
    reply = relayed.post("/v1/logs", logs(1), PROTOBUF)
    assert (reply.status_code, reply.headers.get("Retry-After")) == (http, delay and str(delay))
    assert status_pb2.Status.FromString(reply.content) == said
    assert len(collector.received[relayed.organization]) == 2
    settles_on(relayed.reasons, {("rejected", "backend.refused"): 2})


def test_a_grpc_backend_that_is_too_slow_may_have_stored_the_batch(node, collector):
    tenant, released = node.tenant(project="hasty"), threading.Event()
    collector.answers[tenant.organization] = hold(released, b"")
    assert tenant.post("/v1/logs", logs(2), PROTOBUF).status_code == 504
    released.set()
    settles_on(tenant.reasons, {("rejected", "backend.no_answer"): 2})


def test_a_grpc_backend_that_dies_gives_504_then_503_until_it_is_back(relayed, collector):
    released = threading.Event()
    collector.answers[relayed.organization] = hold(released, b"")
    with grpc_rig.channel(relayed.node) as channel:
        call = channel.unary_unary(METHODS["logs"]).future(
            logs(1), 60, [("x-api-key", relayed.key)]
        )
        eventually(lambda: len(collector.received[relayed.organization]) == 1)
        collector.stop()
        released.set()
        try:
            assert call.code() is Code.DEADLINE_EXCEEDED, call.details()
            settles_on(lambda: export(relayed, logs(1)).code(), Code.UNAVAILABLE)
            said = export(relayed, logs(1)).details()
            assert said.startswith("backend.unreachable")
            assert str(collector.port) not in said
        finally:
            collector.start()
    settles_on(lambda: export(relayed, logs(1)).code(), Code.OK)
    assert len(collector.received[relayed.organization]) == 2
    relayed.assert_metered(1)


def test_workers_share_one_port_that_no_second_gateway_gets_and_drain_it(new_node):
    node = new_node(env=ON, workers=2).start()
    address = node.printed("gRPC").removeprefix("http://")
    for worker in node.workers():
        listening = [c.laddr.port for c in worker.net_connections() if c.status == "LISTEN"]
        assert int(address.rpartition(":")[2]) in listening
    second = new_node(flags=("--grpc-listen", address)).launch()
    assert second.process.wait(60) == 1
    assert f"cannot listen on {address}" in second.output

    tenant, released = node.tenant(), threading.Event()
    settles_on(lambda: {export(tenant, b"").code() for _ in range(8)}, {Code.OK})
    sent = len(tenant.received)
    tenant.backend_answers(hold(released, web.Response()))
    with grpc_rig.channel(node) as channel:
        call = channel.unary_unary(METHODS["logs"]).future(logs(4), 60, [("x-api-key", tenant.key)])
        eventually(lambda: len(tenant.received) == sent + 1)
        node.process.send_signal(signal.SIGTERM)
        settles_on(lambda: export(tenant, b"", metadata={}).code(), Code.UNAVAILABLE)
        released.set()
        assert call.result() == b""
        assert node.process.wait(60) == 0
    assert "Traceback" not in node.output
    node.start()
    tenant.assert_metered(4)


def test_a_port_is_held_even_while_no_worker_listens(monkeypatch):
    monkeypatch.setattr(ports, "_PATIENCE_SECONDS", 0)
    with (
        ports.reserve_for_grpc(OptionalAddress.parse("127.0.0.1:0")) as held,
        pytest.raises(SettingsError, match="--grpc-listen"),
    ):
        ports.reserve_for_grpc(ports.bound_to(held))


def test_a_default_port_that_is_taken_is_only_a_warning(monkeypatch, caplog):
    monkeypatch.setattr(ports, "_PATIENCE_SECONDS", 0)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        monkeypatch.setattr(ports, "DEFAULT_GRPC_LISTEN", ports.bound_to(taken))
        assert ports.reserve_for_grpc(None) is None
    assert "Going on without OTLP/gRPC" in caplog.text


def test_with_grpc_off_the_library_is_not_loaded(node, sink_node):
    def loaded(gateway):
        processes = (gateway.process, *gateway.workers())
        return ["cygrpc" in Path(f"/proc/{p.pid}/maps").read_text() for p in processes]

    assert (loaded(sink_node), loaded(node)) == ([False, False], [False, True])
    assert sink_node.printed("gRPC") is None
