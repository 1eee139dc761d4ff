"""Real processes for the tests: one PostgreSQL, one backend, and gateways in front of it."""

import itertools
import os
import shutil
import tempfile
from pathlib import Path

import pytest

from tests.harness.backend import Backend
from tests.harness.node import TOKEN, Node
from tests.harness.postgres import GIVEN_URL, GivenPostgres, Postgres, make_blank_cluster
from tidegate.control.access import SYSTEM
from tidegate.control.plane import Plane
from tidegate.settings.schema import Settings
from tidegate_storage.database import Database

# These start first and in this order, so that no process is left alone with one at the end.
SLOWEST = (
    "guarantees/test_outages.py",
    "guarantees/test_crashes.py",
    "node/test_lifecycle.py",
    "admin/test_openapi.py",
    "entitlements/test_lease_model.py",
    "guarantees/test_caps.py",
    "ingest/test_grpc.py",
    "hooks/test_reload.py",
    "hooks/test_dispatch.py",
    "node/test_reload.py",
    "events/test_webhooks.py",
    "spool/test_spooling.py",
    "storage/test_backup.py",
    "node/test_tls.py",
    "guarantees/test_windows.py",
    "ingest/test_routing.py",
    "series/test_gateway.py",
    "plugins/test_rate_limit.py",
    "overload/test_limits.py",
    "node/test_packaging.py",
)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    places = {Path(__file__).parent / name: place for place, name in enumerate(SLOWEST)}
    items.sort(key=lambda item: places.get(item.path, len(places)))


def pytest_make_parametrize_id(val, argname):
    """Test processes must agree on every id, and a body may hold the time it was made at."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def copy_blank_cluster(tmp_path_factory):
    """Fills an embedded database's folder as initdb would, in a tenth of the time."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    blank = make_blank_cluster(shared / "blank-cluster")
    return lambda folder: shutil.copytree(blank, folder / "cluster")


@pytest.fixture(scope="session")
def new_postgres(copy_blank_cluster):
    """Starts a PostgreSQL that is outside every gateway."""
    started = []

    def start():
        # Not under pytest's own folder, whose path is too long for a socket.
        folder = Path(tempfile.mkdtemp(prefix="tidegate-"))
        copy_blank_cluster(folder)
        started.append((Postgres(folder), folder))
        return started[-1][0]

    yield start
    for server, folder in started:
        server.stop()
        shutil.rmtree(folder)


@pytest.fixture(scope="session")
def postgres(request):
    server = GivenPostgres(GIVEN_URL) if GIVEN_URL else request.getfixturevalue("new_postgres")()
    yield server
    if GIVEN_URL:
        server.stop()


@pytest.fixture
def new_database(postgres):
    """Makes databases for one test. Dropped at once, they never reach the disk."""
    urls = []

    def make(*, migrated=True):
        urls.append(postgres.new_migrated_database() if migrated else postgres.new_database())
        return urls[-1]

    yield make
    for url in urls:
        postgres.drop(url)


@pytest.fixture
def empty_database_url(new_database):
    return new_database(migrated=False)


@pytest.fixture
def database_url(new_database):
    return new_database()


@pytest.fixture
async def database(database_url):
    async with Database(database_url) as opened:
        yield opened


@pytest.fixture
def plane(database):
    """For calling the control plane's services in this process, as the operator."""
    return Plane(database, Settings(admin_token=TOKEN), SYSTEM)


@pytest.fixture(scope="session")
def backend():
    server = Backend()
    yield server
    server.stop()


def _nodes(folder, new_database, backend):
    nodes, numbers = [], itertools.count()

    def make(**options):
        """A node, not yet started. By default it has a new outside database and the backend."""
        if "database_url" not in options:
            options["database_url"] = new_database()
        nodes.append(Node(folder / f"node-{next(numbers)}", **{"backend": backend} | options))
        return nodes[-1]

    yield make
    try:
        for node in nodes:
            if node.process is not None and node.process.poll() is None:
                node.wait_until_ready().assert_all_settled()
    finally:
        for node in nodes:
            node.kill()
            if node.process is not None:
                print(f"--- {node.folder.name}\n{node.output}")


@pytest.fixture
def new_node(tmp_path, new_database, backend):
    """Makes nodes for one test."""
    yield from _nodes(tmp_path, new_database, backend)


@pytest.fixture(scope="module")
def new_module_node(tmp_path_factory, postgres, backend):
    """Makes nodes for a module's tests to share. Starting one takes about two seconds."""
    yield from _nodes(tmp_path_factory.mktemp("nodes"), postgres.new_migrated_database, backend)


@pytest.fixture(scope="session")
def _shared_nodes(tmp_path_factory, postgres, backend):
    yield from _nodes(tmp_path_factory.mktemp("shared"), postgres.new_migrated_database, backend)


@pytest.fixture(scope="session")
def node(_shared_nodes):
    """A gateway with default settings, in front of the backend. A module may override it."""
    return _shared_nodes().start()


@pytest.fixture(scope="session")
def sink_node(_shared_nodes):
    """A gateway with no upstream: it writes files, and answers as a real backend would."""
    return _shared_nodes(backend=None).start()


@pytest.fixture
def tenant(node):
    yield node.tenant()
    node.assert_all_settled()


@pytest.fixture
def sink_tenant(sink_node):
    yield sink_node.tenant()
    sink_node.assert_all_settled()
