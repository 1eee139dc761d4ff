"""Tidegate as the benchmarks run it: one worker, default settings, and its embedded database."""

import asyncio
import os
import re
import sys
import time
from contextlib import suppress
from http.client import HTTPConnection
from pathlib import Path
from typing import Final

import asyncpg
import psutil

from benchmarks.servers import (
    KEY_PREFIX,
    OTHER_CORES,
    PROXY_CORES,
    TENANTS,
    Backend,
    Server,
    free_port,
    postgres_cpu_seconds,
)
from tidegate.folder import DataFolder
from tidegate.settings.schema import Settings

_ENROL: Final = f"""
UPDATE installation SET revision = revision + 1;
CREATE TEMPORARY TABLE new AS
SELECT 'org-' || n AS id, n, revision FROM generate_series(0, {{}} - 1) n, installation;
INSERT INTO organizations (id, name, revision) SELECT id, '', revision FROM new;
INSERT INTO projects (organization_id, id, name) SELECT id, 'main', '' FROM new;
INSERT INTO api_keys (organization_id, project_id, name, digest, revision)
SELECT id, 'main', '', sha256(('{KEY_PREFIX}' || n)::bytea), revision FROM new;
INSERT INTO entitlements (organization_id, project_id, capability, limit_value, mode, grace_percent)
SELECT id, '', 'telemetry.max_bytes_monthly', 1e15, 'enforce', 0 FROM new;
ANALYZE;
"""
_METERED: Final = """
SELECT coalesce(sum(events), 0)::bigint, coalesce(sum(bytes), 0)::bigint
FROM ledger WHERE outcome = 'accepted'
"""


class Tidegate(Server):
    """Each tenant is an organization with a key and a quota."""

    def __init__(
        self, parent: Path, backend: Backend, *, tenants: int = TENANTS, metering: bool = True
    ) -> None:
        self.name = "tidegate" if metering else "unmetered"
        super().__init__(parent)
        self.tenants, self.metering, self.grpc_port = tenants, metering, free_port()
        program = Path(sys.executable).with_name("tidegate")
        self._command: list[object] = [program, "serve", "--data-dir", self.folder]
        self._command += ["--upstream", f"http://127.0.0.1:{backend.port}"]
        for flag, port in (("", self.port), ("admin-", free_port()), ("grpc-", self.grpc_port)):
            self._command += [f"--{flag}listen", f"127.0.0.1:{port}"]
        self._runner = asyncio.Runner()
        self.first_start_seconds = self._launch()
        self._runner.run(self._database.execute(_ENROL.format(tenants)))
        self._await("/api/v1/quota", f"{KEY_PREFIX}{tenants - 1}")

    def restart(self) -> float:
        """Gives the seconds from the command to the first answer of /readyz."""
        self.stop()
        return self._launch()

    def stop(self) -> None:
        with suppress(AttributeError):
            self._runner.run(self._database.close())
        super().stop()

    def processes(self) -> list[psutil.Process]:
        """The supervisor, the worker, and the worker's process for counting large bodies."""
        return [*super().processes(), self._worker, *self._worker.children()]

    def database_cpu_seconds(self) -> float:
        """Without the process that answers `ledger`."""
        return postgres_cpu_seconds(self._postgres, without=self._database.get_server_pid())

    def memory(self, figure: str = "VmRSS") -> int:
        """In bytes, of the worker and its counting process. VmHWM is the peak."""
        statuses = (Path(f"/proc/{p.pid}/status").read_text() for p in self.processes()[1:])
        return 1024 * sum(int(re.findall(rf"{figure}:\s*(\d+)", text)[0]) for text in statuses)

    def ledger(self) -> tuple[int, int]:
        """Events and bytes metered, over all tenants."""
        ((events, size),) = self._runner.run(self._database.fetch(_METERED))
        return events, size

    def _launch(self) -> float:
        started = time.monotonic()
        env = os.environ | {"METERING_ENABLED": str(self.metering)}
        self._start(self._command, OTHER_CORES | PROXY_CORES, env)
        self._await("/readyz")
        seconds = time.monotonic() - started
        (supervisor,) = super().processes()
        self._postgres, self._worker = sorted(
            supervisor.children(), key=lambda child: child.name() != "postgres"
        )
        for process in (supervisor, *supervisor.children(recursive=True)):
            with suppress(OSError, psutil.Error):
                for thread in process.threads():
                    cores = PROXY_CORES if process == self._worker else OTHER_CORES
                    os.sched_setaffinity(thread.id, cores)
        url = DataFolder(Settings(data_dir=str(self.folder))).database_url
        self._database: asyncpg.Connection[asyncpg.Record] = self._runner.run(asyncpg.connect(url))
        return seconds

    def _await(self, path: str, key: str = "") -> None:
        for _ in range(600):
            connection = HTTPConnection("127.0.0.1", self.port, timeout=60)
            connection.request("GET", path, headers={"X-API-Key": key, "Connection": "close"})
            if connection.getresponse().status == 200:
                return
            time.sleep(0.1)
        raise SystemExit(f"{path} does not answer 200:\n{(self.folder / 'output').read_text()}")
