"""A real PostgreSQL that stands outside the gateways, and a proxy that can fail on its behalf."""

import asyncio
import fcntl
import os
import uuid
from contextlib import suppress
from functools import partial
from urllib.parse import parse_qs, urlsplit

import asyncpg

from tests.harness.loop import run
from tidegate_storage.database import Database
from tidegate_storage.embedded import EmbeddedServer
from tidegate_storage.migrate import migrate

# Any server, as a user who may create databases. Without it the tests run one of their own.
GIVEN_URL = os.environ.get("TIDEGATE_TEST_DATABASE_URL")


def make_blank_cluster(folder):
    """Runs initdb, unless another test process has. Gives the cluster, to be copied."""
    folder.mkdir(exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "cluster").exists():
            run(EmbeddedServer(folder)._create())
            # No test cuts the power, and none runs for long enough to need a vacuum.
            (folder / "cluster/postgresql.auto.conf").write_text("fsync = off\nautovacuum = off\n")
    return folder / "cluster"


class _Server:
    _migrated = None
    _options = ""

    def new_database(self, template="template0"):
        name = f"tidegate_test_{uuid.uuid4().hex}"
        self._administer(f"CREATE DATABASE {name} TEMPLATE {template} {self._options}")
        self._made.append(name)
        return self.url(name)

    def new_migrated_database(self):
        if self._migrated is None:
            run(_migrate(self.new_database()))
            name = self._made[-1]
            # TimescaleDB keeps a session in each database, and a template may have none.
            self._administer(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
            self._administer(
                f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}'"
                " AND usename = current_user"
            )
            self._migrated = name
        return self.new_database(self._migrated)

    def drop(self, url):
        name = urlsplit(url).path[1:]
        self._administer(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")
        self._made.remove(name)


class GivenPostgres(_Server):
    """A server that someone else runs. Only the databases made here are touched."""

    def __init__(self, url):
        self._url = url
        self._made = []

    def stop(self):
        while self._made:
            self._administer(f"DROP DATABASE {self._made.pop()} WITH (FORCE)")

    def url(self, name):
        parts = urlsplit(self._url)
        return f"{parts.scheme}://{parts.netloc}/{name}?{parts.query}".removesuffix("?")

    def _administer(self, statement):
        sql(self._url, statement)


class Postgres(_Server):
    _options = "STRATEGY FILE_COPY"

    def __init__(self, folder):
        # The socket's path must be short, and valid in other processes.
        self._host = str(folder / "cluster")
        self._server = EmbeddedServer(folder)
        self._made = []
        self.start()

    def start(self):
        run(self._server.start())

    def stop(self):
        run(self._server.stop())

    def url(self, name):
        return f"postgresql://tidegate@/{name}?host={self._host}&port=5432&sslmode=disable"

    def _administer(self, statement):
        sql(self.url("postgres"), statement)


async def _migrate(url):
    async with Database(url) as database:
        await migrate(database)


def sql(url, query, *arguments):
    async def fetch():
        connection = await asyncpg.connect(url)
        try:
            return [tuple(row) for row in await connection.fetch(query, *arguments)]
        finally:
            await connection.close()

    return run(fetch())


class FaultyLink:
    """Carries connections to a database over loopback TCP, until told to misbehave."""

    def __init__(self, url):
        parts = urlsplit(url)
        query = {name: values[0] for name, values in parse_qs(parts.query).items()}
        host, port = parts.hostname or query["host"], parts.port or int(query.get("port", 5432))
        self._connect = (
            partial(asyncio.open_unix_connection, f"{host}/.s.PGSQL.{port}")
            if host.startswith("/")
            else partial(asyncio.open_connection, host, port)
        )
        self._flowing = asyncio.Event()
        self._flowing.set()
        self._refusing = False
        self._era = 0
        self._writers = set()
        # A request that holds these bytes is delivered, and its connection cut instead of answered.
        self.lose_answer_to = None
        self.answers_lost = 0
        # Notifications never arrive, as behind a pooler in transaction mode.
        self.deaf = False
        self._server = run(asyncio.start_server(self._carry, "127.0.0.1", 0))
        port = self._server.sockets[0].getsockname()[1]
        user = "".join(parts.netloc.rpartition("@")[:2])
        self.url = f"postgresql://{user}127.0.0.1:{port}{parts.path}?sslmode=disable"

    def hang(self):
        """Connections stay open and new ones are taken, but nothing gets through."""
        self._change(self._flowing.clear)

    def cut(self):
        def cut():
            self._refusing = True
            for writer in list(self._writers):
                writer.transport.abort()

        self._change(cut)

    def forget_connections(self):
        """Those that are open now stay open, and never carry another byte."""
        self._era += 1

    def mend(self):
        self._refusing = False
        self._change(self._flowing.set)

    def close(self):
        self.cut()
        self._change(self._flowing.set)
        self._change(self._server.close)

    def _change(self, action):
        async def on_the_loop():
            action()

        run(on_the_loop())

    async def _carry(self, client_reader, client_writer):
        writers, doomed, listening, era = [client_writer], False, False, self._era

        async def requests():
            nonlocal doomed, listening
            while data := await client_reader.read(1 << 16):
                await self._flowing.wait()
                doomed |= self.lose_answer_to is not None and self.lose_answer_to in data
                listening |= b"LISTEN" in data
                server_writer.write(data if era == self._era else b"")

        async def answers():
            while data := await server_reader.read(1 << 16):
                await self._flowing.wait()
                # ReadyForQuery, idle: whatever was asked has been committed.
                if doomed and data.endswith(b"Z\0\0\0\x05I"):
                    self.lose_answer_to = None
                    self.answers_lost += 1
                    return
                if era == self._era and not (self.deaf and listening and data.startswith(b"A")):
                    client_writer.write(data)

        with suppress(OSError):
            if not self._refusing:
                server_reader, server_writer = await self._connect()
                writers.append(server_writer)
                self._writers.update(writers)
                pumps = [asyncio.create_task(pump()) for pump in (requests, answers)]
                await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
                for pump in pumps:
                    pump.cancel()
                await asyncio.gather(*pumps, return_exceptions=True)
        for writer in writers:
            self._writers.discard(writer)
            writer.close()
