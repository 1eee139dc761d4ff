"""`tidegate serve`: brings the parts up in order, and takes them down in the reverse order."""

import asyncio
import logging
import os
import resource
import signal
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Final, NamedTuple

from msgspec.structs import replace

from tidegate.control import defaults, tenants, tokens
from tidegate.control.access import SYSTEM
from tidegate.control.plane import Plane
from tidegate.folder import DataFolder, try_lock
from tidegate.node import ports, postgres, systemd
from tidegate.node.crew import Crew
from tidegate.node.reload import Reloader
from tidegate.node.welcome import Welcome
from tidegate.settings.load import SettingsError
from tidegate.sidecar.saved import SavedState
from tidegate_storage.database import Database, Refused
from tidegate_storage.errors import StorageError, Unavailable
from tidegate_storage.migrate import check, migrate

log = logging.getLogger(__name__)

_FIRST_CONTACT_SECONDS: Final = 3.0


class Started(NamedTuple):
    welcome: Welcome
    plane: Plane
    crew: Crew


async def serve(reloader: Reloader, announce: Callable[[Welcome], None]) -> None:
    """Runs until SIGINT or SIGTERM."""
    loop = asyncio.get_running_loop()
    async with AsyncExitStack() as stack:
        stopping = asyncio.Event()
        starting = asyncio.create_task(_start(reloader, stack))

        def stop() -> None:
            starting.cancel()
            stopping.set()

        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, stop)
        loop.add_signal_handler(signal.SIGHUP, reloader.ask)
        await asyncio.wait([starting])
        if not starting.cancelled():
            announce(starting.result().welcome)
            systemd.notify("READY=1")
            await stopping.wait()
            systemd.notify("STOPPING=1")
            log.info("Draining")
    log.info("Stopped")


@asynccontextmanager
async def running(reloader: Reloader) -> AsyncIterator[Started]:
    """A node for as long as the caller needs one. Signals are the caller's to handle."""
    async with AsyncExitStack() as stack:
        yield await _start(reloader, stack)


async def _start(reloader: Reloader, stack: AsyncExitStack) -> Started:
    settings = reloader.settings
    # A wrong default stops the start, also while the database is away.
    defaults.of(settings)
    folder = DataFolder(settings)
    stack.callback(os.close, await _claim(folder))
    _allow_many_connections()
    ingest = ports.bind("listen", settings.listen, settings.workers)
    (admin,) = ports.bind("admin_listen", settings.admin_listen)
    urls = ports.url(ingest[0], settings.tls), ports.url(admin, settings.admin_tls)
    welcome = Welcome(settings, folder, *urls)
    if (grpc := ports.reserve_for_grpc(settings.grpc_listen)) is not None:
        stack.enter_context(grpc)
        welcome.grpc_url = ports.url(grpc, settings.tls)
    settings = replace(settings, grpc_listen=ports.bound_to(grpc))

    database = await stack.enter_async_context(postgres.for_gateway(folder))
    reachable = await _reach(database, folder)
    system = Plane(database, settings, SYSTEM)
    if reachable:
        await migrate(database)
        await defaults.adopt(system)
    else:
        stack.callback(asyncio.create_task(_migrate_later(system)).cancel)

    crew = Crew(settings, ingest)
    # The admin port is to close after the workers, so that it reports on their drain.
    after_workers = await stack.enter_async_context(AsyncExitStack())
    stack.push_async_callback(crew.stop)
    await crew.launch()
    # These take as long to import as a worker takes to start, so the two are done side by side.
    from aiohttp import web

    from tidegate.admin.app import application
    from tidegate.console import app as console
    from tidegate.console.visit import Node
    from tidegate.jobs.runner import Runner
    from tidegate.jobs.table import JOBS, READINGS, TASKS

    # Jobs have connections of their own, so that they never keep the API waiting.
    for_jobs = await after_workers.enter_async_context(Database(folder.database_url))
    jobs = Runner(Plane(for_jobs, settings, SYSTEM), JOBS, TASKS, READINGS)
    app = application(system, crew, lambda: [*jobs.samples, *reloader.samples()])
    console.mount(app, system, Node(crew, welcome.ingest_url))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=2)
    await runner.setup()
    after_workers.push_async_callback(runner.cleanup)
    await crew.started()

    # Last, because these are shown once: a start that failed after making them would lose them.
    if reachable:
        welcome.key = await tenants.bootstrap(system)
        if settings.admin_token is None:
            welcome.admin_token = await tokens.new_admin_token(system, replace=False)
    await web.SockSite(runner, admin, ssl_context=reloader.admin_tls.context).start()
    jobs.start()
    stack.push_async_callback(jobs.stop)
    stack.push_async_callback(crew.leave)
    stack.callback(asyncio.create_task(reloader.run(crew)).cancel)
    return Started(welcome, system, crew)


async def _claim(folder: DataFolder) -> int:
    try:
        folder.create()
        # A command holds the lock for an instant, to see whether a gateway is running.
        for _ in range(20):
            if (lock := try_lock(folder.serve_lock)) is not None:
                return lock
            await asyncio.sleep(0.05)
    except OSError as error:
        raise folder.unusable(error) from None
    raise SettingsError(f"another Tidegate is serving from {folder.root}: use another --data-dir")


async def _reach(database: Database, folder: DataFolder) -> bool:
    """False if the database is away, but the workers have a saved state to serve from."""
    can_do_without = not folder.embedded and SavedState(folder).tenants() is not None
    try:
        await check(database, _FIRST_CONTACT_SECONDS * (1 if can_do_without else 4))
    except Unavailable as error:
        if isinstance(error, Refused) or not can_do_without:
            raise
        return False
    return True


async def _migrate_later(system: Plane) -> None:
    database = system.database
    while True:
        await asyncio.sleep(1)
        try:
            await check(database, _FIRST_CONTACT_SECONDS)
            await migrate(database)
            return await defaults.adopt(system)
        except Unavailable:
            continue
        except StorageError as error:
            log.error("%s", error)
            await asyncio.sleep(60)


def _allow_many_connections() -> None:
    """The usual soft limit of 1,024 descriptors is less than a modest fleet of shippers."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65_536)), hard))
