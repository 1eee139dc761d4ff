"""A real `tidegate serve` process, and its tenants as a test sees them."""

import json
import os
import re
import signal
import subprocess
import sys
import uuid
from contextlib import suppress
from pathlib import Path

import asyncpg
import psutil
import requests
from prometheus_client.parser import text_string_to_metric_families

from tests.harness import payloads
from tests.harness.backend import TENANT_HEADER
from tests.harness.postgres import sql
from tests.harness.waiting import eventually, settles_on
from tidegate_storage.embedded import embedded_url

TIDEGATE = str(Path(sys.executable).with_name("tidegate"))
TOKEN = "test-admin-token"
EVENTS = "logs.ingested.events"
BYTES = "logs.ingested.bytes"
EVENT_CAP = "ingestion.max_events_monthly"

LOOPBACK = ("--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0")

# A change waits this long for the workers. One that has been silent for ten seconds is dead.
_PROPAGATION_SECONDS = 1
_BEHIND = """
    SELECT w.id FROM workers w, installation i
    WHERE w.revision < i.revision AND w.seen_at > now() - interval '10 seconds'
"""

http = requests.Session()
http.trust_env = False
# A connection for each request, so that a node's workers all get some.
http.headers["Connection"] = "close"


def environment(**variables):
    ours = ("TIDEGATE_", "METERING_", "QUOTA_", "STORAGE_SNAPSHOT_")
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(ours)}
    # Loading the system's authorities takes a fifth of a start, and no test trusts them.
    return inherited | {"SSL_CERT_FILE": os.devnull} | variables


def tidegate(*arguments, env=None, **options):
    """Runs a command to its end."""
    return subprocess.run(
        [TIDEGATE, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=100,
        env=environment(**env or {}),
        **options,
    )


class Node:
    """`config` is TOML text. `env` beats the defaults here, and None in it removes one."""

    def __init__(
        self, folder, *, database_url=None, backend=None, workers=1, config="", env=None, flags=()
    ):
        self.folder = folder
        self.data_dir = folder / "data"
        self.plugins_dir = folder / "plugins"
        self.plugins_dir.mkdir(parents=True, exist_ok=True)
        self.database_url = database_url
        self.backend = backend
        if backend is not None:
            config += (
                f'\n[upstreams.default]\nurl = "{backend.url}"\n'
                f'headers = {{ {TENANT_HEADER} = "{{organization}}" }}\n'
            )
        (folder / "tidegate.toml").write_text(config)
        self.where = ["--config", folder / "tidegate.toml", "--data-dir", self.data_dir]
        if database_url:
            self.where += ["--database-url", database_url]
        self.command = [TIDEGATE, "serve", *self.where, *LOOPBACK, "--workers", str(workers)]
        self.command += ["--plugins-dir", self.plugins_dir, *flags]
        defaults = {
            "TIDEGATE_ADMIN_TOKEN": TOKEN,
            "TIDEGATE_GRPC_LISTEN": "off",
            "METERING_FLUSH_INTERVAL_MS": "100",
            # Or the first one could race with a test's first batch, and show in its usage.
            "STORAGE_SNAPSHOT_ENABLED": "false",
        }
        self.env = {k: v for k, v in (defaults | (env or {})).items() if v is not None}
        self.popen_options = {}
        self.process = None
        self._starts = 0

    def launch(self):
        self._starts += 1
        self._log = self.folder / f"start-{self._starts}.log"
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                self.command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.folder,
                env=environment(**self.env),
                start_new_session=True,
                **self.popen_options,
            )
        return self

    def wait_until_ready(self):
        eventually(lambda: "Send a log" in self.output or self.process.poll() is not None, 90)
        assert self.process.poll() is None, self.output
        self.url, self.admin_url = self.printed("Ingest"), self.printed("Admin")
        # A restart comes back on the same port.
        self.command[self.command.index("--listen") + 1] = self.url.removeprefix("http://")
        return self

    def start(self):
        return self.launch().wait_until_ready()

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(60)

    def kill(self):
        """kill -9 of the supervisor and its workers at once."""
        if self.process is not None and self.process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def printed(self, label):
        """A value from the start-up message, or None."""
        found = re.search(rf"^  {label}  +(\S+)", self.output, re.MULTILINE)
        return found and found[1]

    def workers(self):
        found = []
        for child in psutil.Process(self.process.pid).children():
            with suppress(psutil.Error):
                if "tidegate.node.worker" in child.cmdline():
                    found.append(child)
        return found

    def cli(self, *arguments, **options):
        done = tidegate(*arguments, *self.where, **options)
        if done.returncode == 0 and self.process is not None and self.process.poll() is None:
            self.await_workers()
        return done

    def request(self, method, path, body=None, **query):
        headers = {"Authorization": f"Bearer {TOKEN}"}
        url = self.admin_url + path
        reply = http.request(method, url, json=body, params=query, headers=headers, timeout=60)
        if method != "GET" and reply.ok and reply.elapsed.total_seconds() >= _PROPAGATION_SECONDS:
            self.await_workers()
        return reply

    def await_workers(self):
        """Until every worker enforces all changes so far, unless the test has cut the database."""
        url = self.database_url or embedded_url(self.data_dir / "postgres")
        with suppress(OSError, asyncpg.PostgresError, asyncpg.InterfaceError):
            settles_on(lambda: sql(url, _BEHIND), [])

    def api(self, method, path, body=None, **query):
        reply = self.request(method, path, body, **query)
        assert reply.ok, reply.text
        return reply.json() if reply.content else None

    def samples(self):
        text = http.get(f"{self.admin_url}/metrics", timeout=60).text
        return [s for family in text_string_to_metric_families(text) for s in family.samples]

    def metric(self, name, **labels):
        """The sum of the samples of `tidegate_<name>` that have these labels."""
        return _total(self.samples(), name, labels)

    def assert_all_settled(self):
        """Received = accepted + rejected + dropped, once nothing is in flight."""

        def check():
            samples = self.samples()
            received, settled = (_total(samples, f"events_{n}_total", {}) for n in _STAGES)
            assert received == settled, f"{received} events received, {settled} settled"

        eventually(check)

    def tenant(self, organization=None, project="main", *, key=None, limits=None):
        """A new organization, unless one is named, with a new project and key."""
        if organization is None:
            organization = f"org-{uuid.uuid4().hex[:8]}"
            self.api("POST", "/api/v1/admin/organizations", {"id": organization})
        base = f"/api/v1/admin/organizations/{organization}/projects"
        self.api("POST", base, {"id": project})
        made = self.api("POST", f"{base}/{project}/keys", {"key": key})
        tenant = Tenant(self, organization, project, made["id"], made["key"])
        for capability, value in (limits or {}).items():
            tenant.limit(capability, value)
        return tenant


_STAGES = ("received", "settled")


def _total(samples, name, labels):
    wanted = f"tidegate_{name}"
    return sum(s.value for s in samples if s.name == wanted and labels.items() <= s.labels.items())


class Tenant:
    def __init__(self, node, organization, project, key_id, key):
        self.node = node
        self.organization = organization
        self.project = project
        self.key_id = key_id
        self.key = key
        self.path = f"/api/v1/admin/organizations/{organization}"

    @property
    def received(self):
        """What the backend got from this organization."""
        return self.node.backend.received[self.organization]

    def backend_answers(self, answer):
        self.node.backend.answers[self.organization] = answer

    def post(self, path, body, content_type="application/json", *, headers=None, via=None):
        headers = {"X-API-Key": self.key, "Content-Type": content_type} | (headers or {})
        return http.post((via or self.node).url + path, data=body, headers=headers, timeout=60)

    def send(self, events=1, **options):
        """Posts JSON logs: a number of them, or a list of records."""
        records = payloads.records(events) if isinstance(events, int) else events
        return self.post("/api/v1/ingest", json.dumps({"logs": records}), **options)

    def limit(self, capability, value, *, project=False, **terms):
        path = f"{self.path}/projects/{self.project}" if project else self.path
        change = {"capability": capability, "limitValue": value, **terms}
        self.node.api("PUT", f"{path}/entitlements", {"entitlements": [change]})

    def get(self, path, **query):
        return self.node.api("GET", f"/api/v1/{path}", organizationId=self.organization, **query)

    def usage(self, **query):
        return {row["type"]: row["quantity"] for row in self.get("usage", **query)["usage"]}

    def breakdown(self, **query):
        return self.get("usage/breakdown", **query)["breakdown"]

    def reasons(self):
        """Events that were not accepted, by (outcome, reason)."""
        return {(r["outcome"], r["reason"]): r["events"] for r in self.breakdown()["byReason"]}

    def audit(self, **query):
        return self.get("audit-log", **query)["entries"]

    def assert_metered(self, quantity, meter=EVENTS):
        settles_on(lambda: self.usage().get(meter, 0), quantity)
