"""The proxies that Tidegate is compared with, and the backend. All listen on loopback."""

import json
import os
import socket
import subprocess
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Final

import psutil

from benchmarks import peers

_CORES: Final = sorted(os.sched_getaffinity(0))
# The proxy has the last core to itself. Load, backend and database share the others.
PROXY_CORES: Final = {_CORES[-1]}
OTHER_CORES: Final = set(_CORES[:-1]) or PROXY_CORES

TENANTS: Final = 16
# A tenant's key is this and its number.
KEY_PREFIX: Final = f"bench-key-{'0123456789abcdef' * 2}-"

_NGINX: Final = """
daemon off; master_process off; pid {folder}/nginx.pid; error_log stderr error;
events {{ worker_connections 2048; }}
http {{
    access_log off; keepalive_requests 100000000;
    client_max_body_size 64m; client_body_buffer_size 1m;
    client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
    uwsgi_temp_path {folder}; scgi_temp_path {folder};
    proxy_http_version 1.1; proxy_set_header Connection "";
    {servers}
}}
"""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listening:
        return int(listening.getsockname()[1])


def cpu_seconds(processes: Iterable[psutil.Process]) -> float:
    """From the scheduler, in nanoseconds, since the usual figures count in ticks of 10 ms."""
    total = 0
    for process in processes:
        for thread in Path(f"/proc/{process.pid}/task").glob("*/schedstat"):
            with suppress(OSError):
                total += int(thread.read_text().split()[0])
    return total / 1e9


def postgres_cpu_seconds(server: psutil.Process, without: int = 0) -> float:
    """Of all its processes, the ended ones too, but for the one with the id `without`."""
    ended = server.cpu_times()
    running = [server, *(child for child in server.children() if child.pid != without)]
    return cpu_seconds(running) + ended.children_user + ended.children_system


def stolen_seconds() -> float:
    """How long a hypervisor has kept a core of this machine waiting, on average."""
    return float(psutil.cpu_times().steal) / (os.cpu_count() or 1)


class Server:
    name: str

    def __init__(self, parent: Path) -> None:
        self.port = free_port()
        self.folder = parent / f"{self.name}-{self.port}"
        self.folder.mkdir()

    def _start(self, command: Sequence[object], cores: set[int], env: dict[str, str]) -> None:
        with (self.folder / "output").open("wb") as output:
            self._process = subprocess.Popen(
                list(map(str, command)),
                stdout=output,
                stderr=output,
                env=env,
                preexec_fn=lambda: os.sched_setaffinity(0, cores),
            )
        self._await_port(self.port)

    def _start_nginx(self, servers: str, cores: set[int]) -> None:
        config = self.folder / "nginx.conf"
        config.write_text(_NGINX.format(folder=self.folder, servers=servers))
        nginx = peers.program("nginx", "nginx")
        self._start([nginx, "-e", "stderr", "-c", config], cores, peers.environment())

    def _await_port(self, port: int) -> None:
        for _ in range(6000):
            with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
                return
            if self._process.poll() is not None:
                break
            time.sleep(0.01)
        self.stop()
        raise SystemExit(f"{self.name} did not start:\n{(self.folder / 'output').read_text()}")

    def processes(self) -> list[psutil.Process]:
        """Those whose CPU counts as the proxy's."""
        return [psutil.Process(self._process.pid)]

    def cpu_seconds(self) -> float:
        return cpu_seconds(self.processes())

    def stop(self) -> None:
        self._process.terminate()
        self._process.wait()


class Backend(Server):
    """nginx, made to read each body whole before it answers, and to log which body it got."""

    name = "backend"

    def __init__(self, parent: Path) -> None:
        super().__init__(parent)
        self._log = self.folder / "received"
        self._read_to = 0
        inner = f"unix:{self.folder}/inner"
        self._start_nginx(
            f"""
            log_format tag $arg_body;
            upstream inner {{ server {inner}; keepalive 64; }}
            server {{
                listen 127.0.0.1:{self.port};
                access_log {self._log} tag buffer=256k flush=100ms;
                proxy_ignore_client_abort on; proxy_pass_request_body off;
                location / {{
                    proxy_set_header Content-Length ""; proxy_set_header Connection "";
                    proxy_pass http://inner;
                }}
            }}
            server {{
                listen {inner};
                default_type application/json;
                location = /_bulk {{ return 200 '{{"took":1,"errors":false,"items":[]}}'; }}
                location = /api/v1/ingest {{ return 200 '{{}}'; }}
                location / {{ return 200; }}
            }}""",
            OTHER_CORES,
        )

    def received(self) -> list[str]:
        """The `body` query parameter of each request since the last call."""
        time.sleep(0.25)
        with self._log.open() as log:
            log.seek(self._read_to)
            tags = log.read().split()
            self._read_to = log.tell()
        return tags


class Nginx(Server):
    """Forwards, and checks nothing."""

    name = "nginx"

    def __init__(self, parent: Path, backend: Backend) -> None:
        super().__init__(parent)
        self._start_nginx(
            f"""
            upstream backend {{
                server 127.0.0.1:{backend.port}; keepalive 64; keepalive_requests 100000000;
            }}
            server {{
                listen 127.0.0.1:{self.port}; location / {{ proxy_pass http://backend; }}
            }}""",
            PROXY_CORES,
        )


class Vmauth(Server):
    """Checks the key, and forwards."""

    name = "vmauth"

    def __init__(self, parent: Path, backend: Backend) -> None:
        super().__init__(parent)
        url = f"http://127.0.0.1:{backend.port}"
        users = [{"bearer_token": f"{KEY_PREFIX}{n}", "url_prefix": url} for n in range(TENANTS)]
        (config := self.folder / "auth.json").write_text(json.dumps({"users": users}))
        flags = [f"-auth.config={config}", f"-httpListenAddr=127.0.0.1:{self.port}"]
        vmauth = peers.program("vmauth", "victoria-metrics")
        self._start([vmauth, *flags], PROXY_CORES, peers.environment() | {"GOMAXPROCS": "1"})
