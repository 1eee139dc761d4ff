"""`tidegate bench`: one real run for its counts, and its judgements on made-up figures."""

import json
import signal
import subprocess
from collections import Counter
from datetime import UTC, date, datetime, timedelta

import psutil
import pytest

from tests.harness.node import TIDEGATE, environment, tidegate
from tidegate.bench import report
from tidegate.bench.backend import Backend
from tidegate.bench.bodies import FORMATS, lines
from tidegate.bench.orders import Done, Latency, Sent, Workload
from tidegate.cli.bench import bench
from tidegate.errors import OperatorError
from tidegate.protocols.codec import Context
from tidegate.protocols.endpoints import codec_at
from tidegate_storage.rows import UsageTotal

POLICY = """
from tidegate import Reject, hookimpl

print("Loaded")

@hookimpl
def before_ingest(batch):
    if batch.organization_id == "bench-1":
        raise Reject("policy.first", "Not this one.")
"""
CONFIG = """
data_dir = "real-data"
database_url = "postgresql://127.0.0.1:1/real"
upstream = "http://127.0.0.1:1"
plugins_dir = "plugins"

[plugins.drop]
tenants = ["acme"]
rules = [{ levels = ["debug"] }]
"""


def test_a_run_counts_every_event_and_leaves_nothing_behind(tmp_path):
    (tmp_path / "plugins").mkdir()
    (tmp_path / "plugins/first.py").write_text(POLICY)
    (tmp_path / "tidegate.toml").write_text(CONFIG)
    before = set(tmp_path.rglob("*"))
    flags = "--protocol otlp --batch-size 50 --gzip --seconds 0.2 --rate 50 --config tidegate.toml"
    run = tidegate("bench", *flags.split(), "--json", cwd=tmp_path, env={"TMPDIR": str(tmp_path)})
    assert run.returncode == 0, run.stderr
    assert set(tmp_path.rglob("*")) == before

    found = json.loads(run.stdout)
    full, paced, ledger = found["saturated"], found["paced"], found["ledger"]
    requests, refused = (full[count] + paced[count] for count in ("requests", "refused"))
    assert 1 <= paced["requests"] <= 11
    calls = {cost["plugin"]: cost["calls"] for cost in found["plugins"]}
    assert calls.pop("first") == requests
    assert calls.get("drop", 0) == requests - refused
    # The first request of each phase is the refused tenant's.
    assert refused >= 2
    held = {(row["outcome"], row["reason"]): row["events"] for row in ledger["byReason"]}
    assert held["rejected", "policy.first"] >= 3 * 50
    assert ledger["sentEvents"] == ledger["acceptedEvents"] + sum(held.values())
    assert ledger["differences"] == []


@pytest.mark.soak
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_no_process_and_no_file(tmp_path, how):
    command, env = [TIDEGATE, "bench", "--seconds", "60"], environment(TMPDIR=str(tmp_path))
    with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True) as process:
        assert any(line.startswith("Sending") for line in process.stderr)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(how)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 128 + how
    assert not any(child.is_running() for child in children)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("protocol", FORMATS)
def test_the_backend_counts_every_protocol_and_answers_with_a_success(protocol):
    form = FORMATS[protocol]
    backend, body = Backend(form), form.build(lines(7, seed=1))
    for _ in range(2):
        reply = backend.take(form.wire(body), form.headers.get("Content-Encoding", ""))
        assert reply.startswith(b"HTTP/1.1 20")
    assert (backend.events, backend.size) == (14, 2 * len(body))


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ({"protocol": "otpl"}, "did you mean otlp"),
        ({"protocol": "prometheus", "gzip": True}, "--gzip"),
        ({"batch_size": 0}, "--batch-size"),
        ({"seconds": float("nan")}, "--seconds"),
        ({"rate": 0}, "--rate"),
    ],
)
def test_a_bad_flag_is_named(flags, named):
    with pytest.raises(OperatorError, match=named):
        bench(**flags)


WORKLOAD = Workload("json", 10, gzip=False)


def done(load_cpu=0.1):
    return Done(Sent(100, 0, 0, 5000, 1.0, Latency(1, 1, 1, 1)), load_cpu, 1000, 5000)


@pytest.mark.parametrize(
    ("events", "size", "differences"), [(1000, 5000, 0), (990, 5000, 2), (1010, 5001, 3)]
)
def test_a_ledger_that_is_short_or_over_is_reported(events, size, differences):
    totals = [UsageTotal(date(2026, 1, 1), "main", "logs", "accepted", "", 100, events, size)]
    assert len(report.audit(WORKLOAD, [done()], totals).differences) == differences


@pytest.mark.parametrize(
    ("worker", "load", "rate", "limit", "warnings"),
    [
        (0.99, 0.3, 100, "gateway", 0),
        (0.6, 0.99, 100, "load", 1),
        (0.6, 0.3, 100, "waiting", 1),
        (0.99, 0.3, 200, "gateway", 1),
    ],
)
def test_a_figure_that_is_not_the_gateways_own_has_a_warning(worker, load, rate, limit, warnings):
    phase = report.Measured(done(load), worker, 0.0, Counter())
    found = report.conclude(WORKLOAD, phase, rate, phase, report.Ledger(0, 0, [], []))
    assert (found.limited_by, len(found.warnings)) == (limit, warnings)


@pytest.mark.parametrize("name", FORMATS)
def test_records_are_recent_enough_for_a_plugin_that_drops_old_ones(name):
    form = FORMATS[name]
    codec = codec_at(form.headers["Content-Type"], Context(form.path, ""))
    (record,) = codec.decode(form.build(lines(1, 0))).records
    assert abs(datetime.now(UTC) - record.time) < timedelta(hours=12)
