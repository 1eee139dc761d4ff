"""While a backend is down its batches are acknowledged, kept, and delivered afterwards."""

import gzip
import json
import os

import pytest
import requests

from tests.harness import payloads
from tests.harness.backend import Backend
from tests.harness.flood import tags_in
from tests.harness.node import BYTES, EVENT_CAP
from tests.harness.waiting import eventually, settles_on
from tests.ingest.upstream.grpc_rig import export
from tests.spool.rig import SECRET, answer, segments, spool_command, spooling, with_workers
from tidegate.bench import bodies


@pytest.fixture(scope="module")
def node(new_module_node, backend):
    return spooling(new_module_node, backend, env={"TIDEGATE_GRPC_LISTEN": "127.0.0.1:0"})


@pytest.fixture(autouse=True)
def _drained(node):
    yield
    settles_on(lambda: segments(node), [])


def tagged(tag):
    return [{"service": "api", "message": tag}]


def test_a_healthy_backend_answers_for_itself_and_nothing_is_stored(node, tenant):
    stored = node.metric("spool_events_total", outcome="stored")
    assert tenant.send().json() == {}
    answer(tenant, 400, b"no")
    assert tenant.send().text == "no"
    assert node.metric("spool_events_total", outcome="stored") == stored


@pytest.mark.parametrize("status", [429, 503])
def test_batches_wait_in_order_and_hold_up_no_other_tenant(node, tenant, status):
    answer(tenant, status)
    tags = [f"batch {n}" for n in range(6)]
    for tag in tags:
        assert tenant.send(tagged(tag)).json()["received"] == 1
    assert node.metric("spool_batches") == 6
    assert node.tenant().send().json() == {}
    for file in segments(node):
        assert (file.stat().st_mode & 0o777, file.parent.stat().st_mode & 0o777) == (0o600, 0o700)
        content = file.read_bytes()
        assert b"batch 5" in content
        assert SECRET.encode() not in content
        assert tenant.key.encode() not in content

    delivered = answer(tenant, 200)
    settles_on(lambda: tags_in(delivered), tags)
    assert delivered[0].target == f"/api/v1/ingest?token={SECRET}"
    assert delivered[0].headers["Authorization"] == f"Bearer {SECRET}"
    tenant.assert_metered(6)


def test_every_protocol_is_acknowledged_and_delivered_as_it_came(tenant):
    answer(tenant, 503)
    sent = {}
    for form in bodies.FORMATS.values():
        wire, headers = form.wire(form.build(bodies.lines(3, 1))), form.headers
        if not form.snappy:
            wire, headers = gzip.compress(wire), headers | {"Content-Encoding": "gzip"}
        assert tenant.post(form.path, wire, headers=headers).ok
        sent[wire] = form.path, headers["Content-Type"], headers.get("Content-Encoding")
    message = payloads.otlp("logs", 3)
    assert export(tenant, message).exception() is None
    sent[message] = "/v1/logs", payloads.PROTOBUF, None

    delivered = answer(tenant, 200)
    settles_on(lambda: len(delivered), len(sent))
    assert sent == {
        r.body: (r.target.split("?")[0], *map(r.headers.get, ("Content-Type", "Content-Encoding")))
        for r in delivered
    }
    tenant.assert_metered(30)


def test_a_hec_acknowledgement_is_confirmed_while_the_backend_is_down(tenant):
    answer(tenant, 503)
    channel = {"X-Splunk-Request-Channel": "0aeeac95-ac74-4aa9-b30d-6c4c0ac581ba"}
    ack = tenant.post("/services/collector", b'{"event":"e"}', headers=channel).json()["ackId"]
    poll = tenant.post("/services/collector/ack", json.dumps({"acks": [ack, 7]}), headers=channel)
    assert poll.json() == {"acks": {str(ack): True, "7": False}}
    answer(tenant, 200)


def test_a_full_spool_is_503_and_keeps_room_for_a_small_tenant(node, tenant):
    small, body = node.tenant(), b'{"message":"m"}'.ljust(420_000)
    answer(tenant, 503), answer(small, 503)
    replies = [tenant.post("/api/v1/ingest", body) for _ in range(3)]
    assert [reply.status_code for reply in replies] == [200, 200, 503]
    assert (replies[2].json()["code"], replies[2].headers["Retry-After"]) == ("spool.full", "2")
    assert tenant.post("/api/v1/ingest", body[:40_000]).status_code == 503
    assert small.post("/api/v1/ingest", body[:15_000]).ok
    answer(tenant, 200), answer(small, 200)
    tenant.assert_metered(2)


def test_what_is_refused_for_good_is_refunded_and_can_be_resent_or_discarded(node, tenant):
    tenant.limit(EVENT_CAP, 10)
    answer(tenant, 503)
    body = payloads.otlp("logs", 6, payloads.JSON)
    assert tenant.post("/v1/logs", body).ok
    assert tenant.send(4).ok
    assert tenant.send().status_code == 429
    answer(tenant, 400, b"bad mapping")
    settles_on(lambda: tenant.reasons().get(("rejected", "spool.refused")), 10)
    tenant.assert_metered(0, BYTES)
    settles_on(lambda: node.metric("spool_dead_letters"), 2)
    first, second = spool_command(node, "list", "--json")["deadLetters"]
    assert (first["refunded"], first["status"], first["message"]) == (6, 400, "bad mapping")

    resent = answer(tenant, 200, b'{"partialSuccess":{"rejectedLogRecords":2}}')
    spool_command(node, "resend", first["id"])
    tenant.assert_metered(4)
    tenant.assert_metered(len(body) * 4 // 6, BYTES)
    assert [request.body for request in resent] == [body]
    settles_on(lambda: segments(node), [])
    spool_command(node, "discard", second["id"])
    answer(tenant, 200)
    spool_command(node, "resend", "--all")
    tenant.assert_metered(6)
    tenant.assert_metered(len(body), BYTES)
    assert tenant.reasons()["rejected", "spool.refused"] == 4
    assert {"ingest.refunded", "spool.resent", "spool.discarded"} <= {
        entry["action"] for entry in tenant.audit()
    }
    eventually(lambda: tenant.send(4).ok)
    settles_on(lambda: node.metric("spool_dead_letters"), 0)


def test_after_kill_9_other_workers_deliver_all_but_the_damaged_batch(new_node):
    backend = Backend()
    backend.stop()
    node = spooling(new_node, backend)
    tenant = node.tenant()
    for tag in ("first", "second", "third"):
        assert tenant.send(tagged(tag)).ok
    node.kill()
    (file,) = segments(node)
    file.write_bytes(file.read_bytes().replace(b"second", b"sec0nd"))
    # The spool is emptied even if the settings no longer have one.
    config = node.folder / "tidegate.toml"
    config.write_text(config.read_text().replace("spool_size", "# spool_size"))
    backend.start()
    try:
        with_workers(node, 2).start()
        settles_on(lambda: tags_in(tenant.received), ["first", "third"])
        settles_on(tenant.reasons, {("rejected", "spool.damaged"): 1})
        tenant.assert_metered(2)
        assert node.metric("spool_damaged_total") == 1
        assert "is damaged" in node.output
    finally:
        backend.stop()


def test_failures_that_the_spool_hides_from_senders_show_in_the_upstreams_metrics(node, tenant):
    def counts():
        failed = node.metric("upstream_failures_total", cause="error")
        return failed - before[0], node.metric("upstream_duration_seconds_count") - before[1]

    before = 0, 0
    before = counts()
    refused = answer(tenant, 503)
    for _ in range(5):
        assert tenant.send().ok
    eventually(lambda: len(refused) > 1)
    answer(tenant, 200)
    settles_on(lambda: segments(node), [])
    assert counts() == (len(refused), len(refused) + 5)


DIES_BEFORE_THE_JOURNAL = """
import os
from tidegate import hookimpl
from tidegate.sidecar.journal import Journal

@hookimpl
def before_ingest(batch):
    if batch.event_count == 7:
        Journal._write = lambda *_: os.kill(os.getpid(), 9)
"""


def test_a_batch_that_a_kill_left_uncharged_is_not_refunded(new_node, backend):
    node = spooling(new_node, backend, plugin=DIES_BEFORE_THE_JOURNAL)
    tenant = node.tenant()
    assert tenant.send(20).ok
    answer(tenant, 503)
    assert tenant.send(3).ok
    with pytest.raises(requests.ConnectionError):
        tenant.send(7)
    answer(tenant, 400)
    settles_on(lambda: os.listdir(node.data_dir / "spool/default"), ["dead.sqlite"])
    tenant.assert_metered(20)
    assert tenant.reasons() == {("rejected", "spool.refused"): 3}
    dead = spool_command(node, "list", "--json")["deadLetters"]
    assert [(letter["events"], letter["refunded"]) for letter in dead] == [(3, 3), (7, 0)]
