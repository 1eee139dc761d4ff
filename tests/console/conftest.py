"""The console in this process, on a real database."""

import itertools
import time

import pytest
from aiohttp.test_utils import TestClient

from tests.console.reader import Reader
from tests.harness.node import TOKEN
from tidegate.admin.app import application
from tidegate.console.app import mount
from tidegate.console.visit import Node
from tidegate.control import overview, tenants, tokens
from tidegate.control.tenants import NewTenant
from tidegate.settings.schema import Settings
from tidegate_storage import ledger
from tidegate_storage.rows import UsageEntry


class NoWorkers:
    ready = 0
    settings = Settings()

    async def samples(self):
        return []

    def conditions(self):
        return []


@pytest.fixture
def noon(monkeypatch):
    """Holds the gateway's clock, so that no day or month ends within a test."""
    held = time.time() // 86_400 * 86_400 - 43_200
    monkeypatch.setattr(time, "time", lambda: held)
    return held


@pytest.fixture
async def serve(aiohttp_server, plane, monkeypatch):
    """Starts a node's admin port. There are two organizations, each with a project web."""
    # The overview is never one that was kept, however slow the machine.
    monkeypatch.setattr(overview, "_LONGEST_KEPT_SECONDS", 0)
    monkeypatch.setattr(overview, "_OLDEST_SECONDS", 0)
    for id in ("acme", "rival"):
        await tenants.create_organization(plane, NewTenant(id, id.title()))
        await tenants.create_project(plane, id, NewTenant("web"))

    async def start(**options):
        app = application(plane, NoWorkers())
        mount(app, plane, Node(NoWorkers(), "http://127.0.0.1:4318"))
        return await aiohttp_server(app, **options)

    return start


@pytest.fixture
async def visitor(serve, plane):
    """Makes readers with cookies of their own, signed in to acme if a role is given."""
    server, clients = await serve(), []

    async def make(role=None):
        clients.append(TestClient(server))
        reader = Reader(clients[-1])
        if role == "operator":
            await reader.sign_in(TOKEN)
        elif role:
            reader.token = await tokens.create(plane, "acme", tokens.NewToken(role))
            await reader.sign_in(reader.token.token)
        return reader

    yield make
    for client in clients:
        await client.session.close()


@pytest.fixture
async def operator(visitor):
    return await visitor("operator")


@pytest.fixture
def meter(database):
    """Puts one batch of logs in the ledger."""
    sequence = itertools.count(1)

    async def add(events, organization="acme", *, outcome="accepted", reason="", service="api"):
        ids = (organization, "web", "key", "logs")
        counts = (1, events, 100 * events, {service: events}, {"info": events})
        entry = UsageEntry(time.time() - 2, *ids, outcome, reason, *counts)
        async with database.connection() as connection:
            await ledger.apply(connection, "test", next(sequence), [entry], [])

    return add
