"""First run, stopping and restarting, with the embedded database."""

import json
import os
import signal
import socket
import stat
import subprocess
from contextlib import suppress

import psutil
import pytest

from tests.harness.node import EVENTS, LOOPBACK, environment, http, tidegate
from tests.harness.waiting import eventually, settles_on

NEVER_FLUSH = {"METERING_FLUSH_INTERVAL_MS": "3600000"}


@pytest.fixture
def fresh(new_node):
    """A node as a newcomer starts it: no database, no upstream and no token given."""

    def make(**options):
        env = NEVER_FLUSH | {"TIDEGATE_ADMIN_TOKEN": None}
        return new_node(database_url=None, backend=None, env=env, **options)

    return make


def descendants(node):
    return psutil.Process(node.process.pid).children(recursive=True)


def gone(processes):
    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(alive, processes))


def paste_curl(node):
    (line,) = [line for line in node.output.splitlines() if line.lstrip().startswith("curl ")]
    env = environment(no_proxy="127.0.0.1")
    return json.loads(subprocess.run(line, shell=True, capture_output=True, env=env).stdout)


def default_events(node):
    usage = json.loads(node.cli("usage", "--json").stdout)["usage"]
    return sum(row["quantity"] for row in usage if row["type"] == EVENTS)


def test_the_first_run_prints_what_a_newcomer_needs_and_ctrl_c_leaves_nothing_behind(fresh):
    node = fresh(workers=2)
    # Deeper than a socket's path may be, under a folder that only its owner can enter.
    node.folder.chmod(0o700)
    node.data_dir = node.folder / ("long " * 20) / "dätä"
    node.where[3] = node.command[node.command.index("--data-dir") + 1] = node.data_dir
    node.start()
    key, token = node.printed("API key"), node.printed("Admin token")
    assert paste_curl(node)["received"] == 1
    (batches,) = (node.data_dir / "batches").iterdir()
    assert json.loads(batches.read_text())["data"]["message"] == "Hello, Tidegate"
    assert all(
        http.get(f"{u}/{p}").ok for u in (node.url, node.admin_url) for p in ("healthz", "readyz")
    )

    children = descendants(node)
    assert all(child.uids().effective != 0 for child in children if child.name() == "postgres")
    # A terminal sends it to the whole process group.
    os.killpg(node.process.pid, signal.SIGINT)
    assert node.process.wait(60) == 0
    assert gone(children)
    assert "Traceback" not in node.output
    assert stat.S_IMODE(node.folder.stat().st_mode) == 0o700
    for path in (node.data_dir, *node.data_dir.rglob("*")):
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0, path
        assert not path.is_file() or not any(s.encode() in path.read_bytes() for s in (key, token))
    # With no gateway running, the command starts the database for itself.
    assert default_events(node) == 1

    node.start()
    assert (node.printed("API key"), node.printed("Admin token")) == (None, None)

    def organizations(bearer):
        headers = {"Authorization": f"Bearer {bearer}"}
        return http.get(f"{node.admin_url}/api/v1/admin/organizations", headers=headers)

    assert [org["id"] for org in organizations(token).json()["organizations"]] == ["default"]
    rotated = node.cli("tokens", "rotate").stdout.strip()
    assert [organizations(bearer).status_code for bearer in (token, rotated)] == [401, 200]
    assert node.stop() == 0


@pytest.mark.parametrize("victims", ["the supervisor", "every process"])
def test_after_kill_9_the_next_start_works_and_nothing_is_left_or_lost(
    fresh, victims, copy_blank_cluster
):
    node = fresh(workers=2)
    copy_blank_cluster(node.data_dir / "postgres")
    node.start()
    assert [paste_curl(node)["received"] for _ in range(3)] == [1, 1, 1]
    children = descendants(node)
    for process in (node.process, *(children if victims == "every process" else ())):
        with suppress(psutil.NoSuchProcess):
            process.kill()
    node.process.wait()

    node.start()
    eventually(lambda: gone(children))
    settles_on(lambda: default_events(node), 3)
    assert node.stop() == 0


def test_the_embedded_database_is_started_again_if_it_dies(new_node, copy_blank_cluster):
    node = new_node(database_url=None)
    copy_blank_cluster(node.data_dir / "postgres")
    tenant = node.start().tenant()
    (postgres,) = [p for p in psutil.Process(node.process.pid).children() if p.name() == "postgres"]
    postgres.kill()
    assert tenant.send(3).ok
    tenant.assert_metered(3)
    assert node.stop() == 0


def test_workers_share_the_port_and_a_dead_one_is_replaced(new_node):
    node = new_node(backend=None, workers=3).start()
    tenant = node.tenant()
    eventually(lambda: tenant.send().ok and len(list((node.data_dir / "batches").iterdir())) == 3)
    received = node.metric("events_received_total")

    node.workers()[0].kill()
    settles_on(lambda: node.metric("worker_restarts_total"), 1)
    assert all(tenant.send().ok for _ in range(30))
    settles_on(lambda: node.metric("workers"), 3)
    assert node.metric("events_received_total") == received + 30

    for flags, complaint in [
        (("--data-dir", node.data_dir, *LOOPBACK), "another Tidegate is serving"),
        (
            ("--data-dir", node.folder / "other", "--workers", 2, "--listen", node.url[7:]),
            "Address already in use. Choose another address with --listen",
        ),
    ]:
        second = tidegate("serve", *flags, "--grpc-listen", "off")
        assert (second.returncode, complaint in second.stderr) == (1, True), second.stderr


def test_a_database_that_cannot_be_used_stops_the_start_with_one_line(postgres, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nowhere = f"postgresql://user:s3cret@127.0.0.1:{closed.getsockname()[1]}/db"
        for url, complaint in [
            (nowhere, "the database is unavailable"),
            (postgres.url("missing"), 'database "missing" does not exist'),
            ("mysql://user:s3cret@127.0.0.1/db", "cannot use the database URL"),
        ]:
            where = ("--data-dir", tmp_path, "--database-url", url)
            run = tidegate("serve", *where, *LOOPBACK, "--grpc-listen", "off")
            assert (run.returncode, complaint in run.stderr) == (1, True), run.stderr
            assert (run.stderr.count("\n"), "s3cret" in run.stderr) == (1, False)
