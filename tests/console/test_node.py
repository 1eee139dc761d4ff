"""What the console says of a real node, and the demo."""

import html
import re
import signal
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import pytest
import requests
from aiohttp import web

from tests.harness.node import TIDEGATE, TOKEN, environment
from tests.harness.waiting import eventually
from tidegate.control import overview, replay
from tidegate.demo import history, stage

FAILING = """
from tidegate import hookimpl

@hookimpl
def after_ingest(batch, outcome):
    raise ValueError("no <luck>")
"""


def signed_in(admin_url, token):
    """Gives a function that reads a page's text."""
    client = requests.Session()
    client.trust_env = False
    form = client.get(admin_url, timeout=60)
    csrf = re.search(r'name="csrf" value="(\w+)"', form.text)[1]
    client.post(form.url, {"csrf": csrf, "token": token}, timeout=60)

    def read(path=""):
        page = client.get(f"{admin_url}/console{path}", timeout=60)
        assert page.status_code == 200, path
        return html.unescape(re.sub(r"(?:\s|<[^>]*>)+", " ", page.text))

    return read


def test_plugins_and_upstreams_show_their_state_and_last_fault(new_node):
    node = new_node()
    (node.plugins_dir / "unlucky.py").write_text(FAILING)
    tenant, read = node.start().tenant(), signed_in(node.admin_url, TOKEN)

    def shows(pattern, path=""):
        eventually(lambda: bool(re.search(pattern, read(path))))

    assert tenant.send().ok
    shows(r"unlucky \S+ Running 1 .* In after_ingest: .*no <luck>", "/plugins")
    for name in ("unlucky", "unborn"):
        (node.plugins_dir / f"{name}.py").write_text("def (")
    shows(r"unborn Not loaded .*SyntaxError.* unlucky \S+ Last edit failed", "/plugins")

    shows(r"1 worker Serving .* 1 sent, 0 failed, .*? Healthy")
    tenant.backend_answers(lambda *_: web.Response(status=503))
    assert not tenant.send().ok
    shows(r"2 sent, 1 failed, .*? It answered 429 or 5xx: .*? Failing")
    tenant.backend_answers(None)
    assert tenant.send().ok
    shows(r"3 sent, 1 failed, .*? Healthy")


@pytest.mark.parametrize("moment", ["2026-03-01T00:00:30", "2026-01-31T23:00:00"])
async def test_the_demo_tells_its_story_on_any_date(plane, monkeypatch, moment):
    held = datetime.fromisoformat(moment).replace(tzinfo=UTC).timestamp()
    monkeypatch.setattr("time.time", lambda: held)
    # No courier runs here, so nothing is ever sent to it.
    await stage.fill(plane, "http://127.0.0.1:9")
    found = await overview.Lookout().overview(plane, overview.OverviewQuery())
    rows = {row.organization.id: row for row in found.rows}
    assert (list(rows)[:2], found.blocked, found.near) == (["pinecrest", "halcyon"], 1, 2)
    assert float(rows["orbit"].bill.on_demand) > 0
    assert "metrics" in {charge.product for charge in rows["northwind"].bill.by_product}
    assert len(found.days) == overview.DAYS < history.DAYS
    assert (await replay.verify(plane, replay.Selection())).differences == []


def test_the_demo_serves_live_traffic_and_leaves_nothing(tmp_path):
    output = tmp_path / "output"
    # It must not take these.
    variables = environment(TIDEGATE_DATA_DIR=str(tmp_path / "real"), TIDEGATE_ADMIN_TOKEN=TOKEN)
    with output.open("wb") as log:
        demo = subprocess.Popen([TIDEGATE, "demo"], stdout=log, stderr=log, env=variables)
    try:
        eventually(lambda: "Ctrl-C" in output.read_text() or demo.poll() is not None, 90)
        facts = dict(re.findall(r"^  (\w[\w ]*?)  +(\S+)", output.read_text(), re.MULTILINE))
        assert facts.get("Console", "").startswith("http://127.0.0.1:"), output.read_text()
        read = signed_in(facts["Console"].removesuffix("/console"), facts["Token"])
        assert "is generated" in read()
        eventually(lambda: " 200 checkout json " in read("/organizations/northwind/requests"))
        for page in ("", "?signal=metrics", "/budget", "/entitlements"):
            assert "is generated" in read(f"/organizations/northwind{page}")
    finally:
        demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == 0, output.read_text()
    assert (facts["Token"] == TOKEN, (tmp_path / "real").exists()) == (False, False)
    assert not Path(facts["Data folder"]).parent.exists()
