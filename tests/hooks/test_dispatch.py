"""Plugins in a real gateway. Each plugin applies to the organization that has its name."""

import gzip
import itertools
import json
import os
import re
from concurrent.futures import ThreadPoolExecutor
from textwrap import dedent

import pytest
import requests
from aiohttp import web
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceResponse

from tests.harness import payloads
from tests.harness.node import BYTES, EVENT_CAP, EVENTS
from tests.harness.waiting import eventually, settles_on
from tests.ingest.test_request_loop import LAST, RECORD, converse, sized
from tidegate.hooks.observers import BACKLOG_CALLS

HEAD = """\
import asyncio, msgspec, sys, threading, time
from pathlib import Path
from tidegate import Batch, Outcome, Reject, hookimpl
"""

CONTRACT = """\
from tidegate import Batch, Outcome, Reject, hookimpl

@hookimpl
def before_ingest(batch: Batch) -> None:          # or async def; `beforeIngest` is accepted too
    if batch.event_count > 5_000:
        raise Reject("policy.batch_too_large", "Send at most 5,000 events a batch.", status=413)
    batch.keep(lambda record: record.level != "debug")

@hookimpl
def after_ingest(batch: Batch, outcome: Outcome) -> None:   # `afterIngest` too; runs for refusals as well
    print(batch.organization_id, outcome.accepted, outcome.rejected, outcome.dropped, outcome.code)
"""  # noqa: E501

SIGN = """
@hookimpl({marks})
{kind} {hook}(batch):
    batch.records[0].message += " {name}"
"""

# Runs the statement in the X-Do header, after dropping one record and editing another.
OBEY = """
@hookimpl
async def before_ingest(batch):
    if do := batch.headers.get("X-Do"):
        batch.keep(lambda record: record.message != "line 0")
        batch.records[0].message = "edited"
        if do == "wait":
            await asyncio.sleep(600)
        exec(do.replace(";;", chr(10)))
"""

PLUGINS = {
    "contract": CONTRACT,
    "order_b": SIGN.format(marks="", kind="async def", hook="beforeIngest", name="b"),
    "order_a": SIGN.format(marks="trylast=True", kind="def", hook="before_ingest", name="last"),
    "order_c": SIGN.format(marks="", kind="def", hook="before_ingest", name="c"),
    "order_d": SIGN.format(marks="tryfirst=True", kind="def", hook="before_ingest", name="first"),
    "closed": OBEY,
    "open": OBEY,
    "hangs": "@hookimpl\ndef before_ingest(batch):\n    exec(batch.headers.get('X-Do', ''))",
    "shadow": OBEY,
    "chosen": "@hookimpl\ndef before_ingest():\n    raise Reject('policy.no', 'No.')",
    "off": "raise RuntimeError",
    "apart": """
        import contextvars
        seen, tasks = contextvars.ContextVar("seen", default=None), []

        @hookimpl
        async def before_ingest(batch):
            assert seen.get() is None
            seen.set(batch.project_id)
            for earlier in tasks:
                earlier.cancel()
            tasks.append(asyncio.current_task())

        @hookimpl
        async def after_ingest(batch):
            print("apart:", seen.get() == batch.project_id)
    """,
    "reads": """
        @hookimpl
        def before_ingest(batch):
            batch.keep(lambda r: [r.level, r.message, r.time, r.attributes, r.trace_id, r.resource])
            batch.rewrite(lambda text: text)
            assert batch.byte_size <= len(batch.scan_text())
    """,
    "own": """
        class Settings(msgspec.Struct):
            weight: int

        @hookimpl
        async def startup(gateway, settings):
            print("started with", settings.weight)

        @hookimpl
        def shutdown():
            print("shut down")

        @hookimpl
        def afterIngest(batch, outcome, gateway, settings):
            gateway.meter(batch, "own.weight", settings.weight * outcome.accepted)
            (quota,) = gateway.quotas(batch)
            limit = gateway.entitlements(batch)[quota.name]
            gateway.audit(batch, "own.seen", used=quota.used, limit=limit, odd="a\\0b")
    """,
    "after": """
        @hookimpl
        def after_ingest(batch):
            exec(batch.headers.get("X-Do", "").replace(";;", chr(10)))
    """,
    "moves": """
        @hookimpl
        def after_ingest(batch):
            time.sleep(float(batch.headers.get("X-Do", 0)))
            print("moves:", threading.current_thread().name)
    """,
    "backlog": """
        @hookimpl
        async def after_ingest():
            while not Path("release").exists():
                await asyncio.sleep(0.5)
    """,
}
OPTIONS = {
    **{f"order_{x}": 'tenants = ["order"]' for x in "abcd"},
    "closed": 'tenants = ["closed"]\ntimeout_ms = 300',
    "open": 'tenants = ["open"]\ntimeout_ms = 300\nfail_open = true',
    "hangs": 'tenants = ["hangs", "bystander"]\ntimeout_ms = 300',
    "shadow": 'tenants = ["shadow"]\nmode = "shadow"',
    "chosen": 'tenants = ["chosen", "half/a"]\nexcept_tenants = ["chosen/spared"]',
    "off": "enabled = false",
    "own": 'tenants = ["own"]\nweight = 3',
    "after": 'tenants = ["after"]\ntimeout_ms = 300',
    "installed": 'tenants = ["order"]',
}
_projects = itertools.count()


@pytest.fixture(scope="module")
def node(new_module_node, tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    signer = SIGN.format(marks="", kind="def", hook="before_ingest", name="installed")
    (site / "signer.py").write_text(HEAD + signer)
    (info := site / "signer-1.2.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: signer\nVersion: 1.2\n")
    (info / "entry_points.txt").write_text("[tidegate]\ninstalled = signer\n")
    tables = {name: f'tenants = ["{name}"]' for name in PLUGINS} | OPTIONS
    config = "".join(f"[plugins.{name}]\n{table}\n" for name, table in tables.items())
    path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    node = new_module_node(config=config, env={"PYTHONPATH": path})
    for name, source in PLUGINS.items():
        head = "" if source is CONTRACT else HEAD
        (node.plugins_dir / f"{name}.py").write_text(head + dedent(source))
    return node.start()


@pytest.fixture
def tenant_of(node):
    def make(organization, project=None):
        node.request("POST", "/api/v1/admin/organizations", {"id": organization})
        tenant = node.tenant(organization, project or f"p{next(_projects)}")
        tenant.received.clear()
        return tenant

    yield make
    node.assert_all_settled()


def messages(tenant):
    return [log["message"] for log in json.loads(tenant.received[-1].body)["logs"]]


def do(tenant, statement):
    return tenant.send(3, headers={"X-Do": statement})


def errors(node, plugin):
    return node.metric("plugin_errors_total", plugin=plugin)


def test_the_contract_filters_before_the_quota_charges_and_drops_are_not_billed(node, tenant_of):
    tenant = tenant_of("contract")
    tenant.limit(EVENT_CAP, 4)
    assert tenant.send(payloads.records(9, level="debug") + payloads.records(2)).ok
    assert tenant.send(payloads.records(5, level="debug")).ok
    refused = tenant.send(5001)
    assert (refused.status_code, refused.json()["code"]) == (413, "policy.batch_too_large")

    (received,) = tenant.received
    assert messages(tenant) == ["line 0", "line 1"]
    settles_on(tenant.usage, {EVENTS: 2, BYTES: len(received.body)})
    expected = {("dropped", "policy.contract"): 14, ("rejected", "policy.batch_too_large"): 5001}
    settles_on(tenant.reasons, expected)
    lines = ["2 0 9 None", "0 0 5 None", "0 5001 0 policy.batch_too_large"]
    settles_on(lambda: re.findall("^contract (.*)", node.output, re.M), lines)
    for hook in ("before_ingest", "after_ingest"):
        settles_on(lambda h=hook: node.metric("plugin_calls_total", plugin="contract", hook=h), 3)
        assert node.metric("plugin_seconds_total", plugin="contract", hook=hook) > 0

    tenant.backend_answers(lambda *_: web.Response(status=200))
    body = payloads.otlp("logs", 1).replace(b"\x10\x09", b"\x10\x05")
    reply = tenant.post("/v1/logs", body, payloads.PROTOBUF)
    told = ExportLogsServiceResponse.FromString(reply.content).partial_success
    assert (told.rejected_log_records, "policy.contract" in told.error_message) == (1, True)


def test_files_run_by_name_then_entry_points_within_tryfirst_and_trylast(node, tenant_of):
    assert (tenant := tenant_of("order")).send().ok
    assert messages(tenant) == ["line 0 first b c installed last"]


FAULTS = {
    "exception": "1 / 0",
    "exit": "sys.exit(3)",
    "base exception": "raise BaseException",
    "interrupt": "raise KeyboardInterrupt",
    "made-up cancellation": "raise asyncio.CancelledError",
    "async time-out": "wait",
    "endless loop": "while True: pass",
    "endless loop that swallows": "while True:;; try: time.sleep(9);; except: pass",
    "unencodable value": "batch.records[0].attributes['a'] = object()",
    "cyclic value": "a = batch.records[0].attributes; a['a'] = a",
    "bad level": "batch.records[0].level = 'loud'",
    "another tenant": "batch.organization_id = 'other'",
    "another key": "batch.headers['X-API-Key'] = 'other'",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_refuses_the_batch_or_if_open_lets_it_pass_untouched(node, tenant_of, fault):
    closed, opened = tenant_of("closed"), tenant_of("open")
    before = errors(node, "closed"), errors(node, "open")
    reply = do(closed, FAULTS[fault])
    assert (reply.status_code, reply.json()["code"]) == (503, "plugin.failed")
    assert not closed.received
    assert do(opened, FAULTS[fault]).ok
    assert opened.received[0].body == json.dumps({"logs": payloads.records(3)}).encode()

    assert (errors(node, "closed"), errors(node, "open")) == (before[0] + 1, before[1] + 1)
    assert closed.send().ok
    assert opened.send().ok
    assert node.metric("worker_restarts_total") == 0
    assert "Plugin closed failed in before_ingest: " in node.output


def test_requests_on_one_connection_share_neither_a_task_nor_a_context(node, tenant_of):
    first, second = tenant_of("apart"), tenant_of("apart")
    assert converse(first, [sized(first.key), sized(second.key, RECORD, LAST)]) == [200, 200]
    settles_on(lambda: re.findall("apart: (.*)", node.output), ["True", "True"])


def test_a_hook_that_keeps_hanging_rests_for_that_organization_only(node, tenant_of):
    tenant, bystander = tenant_of("hangs"), tenant_of("bystander")
    assert [do(tenant, "time.sleep(60)").status_code for _ in range(3)] == [503] * 3
    assert "hangs.py:6: Stuck: it held the worker for more than 0.3 s" in node.output
    assert "Plugin hangs keeps hanging in before_ingest, which now fails at once" in node.output
    assert do(bystander, "time.sleep(0.06)").ok
    assert "Plugin hangs is slow: before_ingest blocked its worker" in node.output
    eventually(lambda: tenant.send().ok)


def test_shadow_mode_records_what_it_would_do_and_does_none_of_it(node, tenant_of):
    tenant = tenant_of("shadow")
    for statement in ("pass", "raise Reject('policy.no', 'No.')", "1 / 0"):
        assert do(tenant, statement).ok
        assert messages(tenant) == ["line 0", "line 1", "line 2"]
    assert tenant.send([{"message": "x"}], headers={"X-Do": "pass"}).ok
    tenant.assert_metered(10)
    shadowed = {"policy.shadow": 1, "policy.no": 3, "policy.shadow.edited": 1}
    settles_on(tenant.reasons, {("shadowed", code): n for code, n in shadowed.items()})
    assert {e["metadata"]["code"] for e in tenant.audit(action="ingest.would_refuse")} == {
        *shadowed
    }


def test_a_plugin_applies_to_its_tenants_alone(tenant_of):
    tenants = [("chosen", "a"), ("half", "a"), ("chosen", "spared"), ("half", "b")]
    assert [tenant_of(*t).send().status_code for t in tenants] == [403, 403, 200, 200]


@pytest.mark.parametrize("content_type", [payloads.JSON, payloads.PROTOBUF])
@pytest.mark.parametrize("signal", ["logs", "traces", "metrics"])
def test_a_batch_that_is_only_read_goes_upstream_byte_for_byte(tenant_of, signal, content_type):
    tenant, wire = tenant_of("reads"), gzip.compress(payloads.otlp(signal, 5, content_type))
    assert tenant.post(f"/v1/{signal}", wire, content_type, headers={"Content-Encoding": "gzip"}).ok
    assert tenant.received[0].body == wire


def test_a_plugin_reads_quotas_and_has_its_own_meters_and_audit_records(tenant_of):
    tenant = tenant_of("own")
    tenant.limit(EVENT_CAP, 100)
    eventually(lambda: "X-Quota-Limit" in tenant.send(0).headers)
    assert tenant.send(5).ok
    tenant.assert_metered(15, "own.weight")
    details = {"used": 5, "limit": 100, "odd": "a?b", "plugin": "own"}
    eventually(lambda: details in [e["metadata"] for e in tenant.audit(action="own.seen")])


def test_a_failing_after_ingest_changes_neither_reply_nor_ledger(node, tenant_of):
    tenant = tenant_of("after")
    for statement in ("1 / 0", "sys.exit()", "batch.keep(bool)", "while True: pass"):
        assert do(tenant, statement).ok
    settles_on(lambda: errors(node, "after"), 4)
    tenant.assert_metered(12)


def test_a_blocked_after_ingest_holds_up_neither_its_reply_nor_the_next(node, tenant_of):
    tenant, failed = tenant_of("after"), errors(node, "after")
    calls = node.metric("plugin_calls_total", plugin="after")
    blocked = "while not Path('go').exists(): time.sleep(0.05)"
    assert all(do(tenant, blocked).ok for _ in range(5))
    assert node.metric("plugin_calls_total", plugin="after") == calls
    (node.folder / "go").touch()
    settles_on(lambda: node.metric("plugin_calls_total", plugin="after"), calls + 5)
    assert errors(node, "after") == failed


def test_a_quick_after_ingest_moves_to_the_loop_and_a_slow_call_sends_it_back(node, tenant_of):
    tenant = tenant_of("moves")

    def threads(statement):
        seen = node.output.count("moves: ")
        assert do(tenant, statement).ok
        eventually(lambda: node.output.count("moves: ") > seen)
        return re.findall("moves: (.*)", node.output)[-1]

    assert threads("0").startswith("plugin moves")
    eventually(lambda: [do(tenant, "0") for _ in range(40)] and threads("0") == "MainThread", 90)
    threads("0.06")
    assert threads("0").startswith("plugin moves")
    assert "Plugin moves is slow: after_ingest" in node.output


def test_the_backlog_of_after_ingest_is_bounded(node, tenant_of):
    tenant, per_client = tenant_of("backlog"), BACKLOG_CALLS // 2 + 10

    def send(_):
        with requests.Session() as session:
            session.trust_env, session.headers["X-API-Key"] = False, tenant.key
            url = f"{node.url}/api/v1/ingest"
            return all(session.post(url, json={"message": "x"}).ok for _ in range(per_client))

    with ThreadPoolExecutor(2) as clients:
        assert all(clients.map(send, range(2)))
    settles_on(lambda: node.metric("plugin_skipped_total", plugin="backlog"), 20)
    (node.folder / "release").touch()
    tenant.assert_metered(BACKLOG_CALLS + 20)


def test_startup_runs_before_the_first_batch_and_shutdown_at_the_stop(node):
    assert "started with 3" in node.output
    assert "shut down" not in node.output
    node.assert_all_settled()
    assert node.stop() == 0
    assert "shut down" in node.output
    node.start()
