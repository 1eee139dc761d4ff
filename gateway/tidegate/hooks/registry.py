"""The plugins in force in one worker: swapped when their files or their settings change."""

import asyncio
import gc
import logging
import time
from inspect import isawaitable
from pathlib import Path
from typing import Final

from tidegate import audit
from tidegate.audit import Action, Actor, storable
from tidegate.condition import Fault
from tidegate.hooks import sources
from tidegate.hooks.discovery import check_name, check_sections, discover, in_order, is_on, section
from tidegate.hooks.dispatch import Dispatcher
from tidegate.hooks.faults import pass_on_cancellation
from tidegate.hooks.gateway import Services
from tidegate.hooks.lastgood import LastGood
from tidegate.hooks.loader import PluginError, describe, load
from tidegate.hooks.plugin import Plugin
from tidegate.hooks.reporting import Costs, conditions
from tidegate.hooks.sources import CORE, FileSource, Source
from tidegate.hooks.watchdog import LOAD_SECONDS, Watchdog
from tidegate.logs import Throttle
from tidegate.settings.schema import Settings
from tidegate.stats import Series, Stats

log = logging.getLogger(__name__)

# A file is loaded once two scans in a row agree on it, so not while it is being written.
_SCAN_SECONDS: Final = 0.4
_BACKLOG_SECONDS: Final = 5.0


class Registry:
    def __init__(
        self, settings: Settings, services: Services, stats: Stats, last_good: Path
    ) -> None:
        """`last_good` is where this worker's slot keeps a copy of each file that loaded."""
        self.dispatcher = Dispatcher(stats)
        self._settings = settings
        self._services = services
        self._last_good = LastGood(last_good)
        self._installed = {source.name: source for source in sources.installed()}
        self._plugins: dict[str, Plugin] = {}
        self._retiring: dict[Plugin, asyncio.Task[None]] = {}
        # By name, the files last tried, whether or not they loaded. Two of one name are an error.
        self._tried: dict[str, list[FileSource]] = {}
        self._broken: dict[str, Fault] = {}
        # Started for new settings and not yet in force. None turns that plugin off.
        self._staged: dict[str, Plugin | None] = {}
        # Held while a file is followed, and from `stage` to `adopt` or `discard`.
        self._changing = asyncio.Lock()
        self._staging = False
        self._watchdog = Watchdog()
        self._scanner: asyncio.Task[None] | None = None
        self._folder_log = Throttle()
        self._costs = Costs(stats, lambda: (*self._plugins.values(), *self._retiring))
        stats.watch(Series.PLUGINS_BROKEN, lambda: {(): len(self._broken)})
        stats.describe(lambda: conditions(self._plugins, self._broken))

    async def start(self, *, replacement: bool) -> None:
        """Raises `PluginError` for a broken file, unless this worker replaces another."""
        settings = self._settings
        if missing := set(CORE) - self._installed.keys():
            raise PluginError(f"the {min(missing)} plugin is not installed: reinstall Tidegate")
        if settings.plugins_dir or any(
            name not in CORE and is_on(source, settings) for name, source in self._installed.items()
        ):
            self._watchdog.start()
        if replacement:
            await self._resume()
        else:
            found = discover(settings)
            check_sections(settings, found)
            self._last_good.clear()
            self._tried = {s.name: [s] for s in found if isinstance(s, FileSource)}
            for source in found:
                if is_on(source, settings):
                    await self._install(source)
        if settings.plugins_dir:
            self._scanner = asyncio.create_task(self._scan())

    async def stop(self) -> None:
        if self._scanner is not None:
            self._scanner.cancel()
        self.discard()
        await asyncio.gather(
            *self._retiring.values(), *map(self._shut_down, self._plugins.values())
        )
        self._watchdog.stop()

    async def stage(self, settings: Settings) -> None:
        """Starts the plugins whose tables differ. `adopt` or `discard` must follow, in any case."""
        await self._changing.acquire()
        self._staging = True
        before, after = self._settings.plugins, settings.plugins
        if before == after:
            return
        found = await asyncio.to_thread(discover, settings)
        check_sections(settings, found)
        self._watchdog.start()
        for source in found:
            if before.get(source.name) != after.get(source.name):
                on = is_on(source, settings)
                self._staged[source.name] = await self._launch(source, settings) if on else None

    def adopt(self, settings: Settings) -> None:
        self._settings, staged, self._staged = settings, self._staged, {}
        for name, plugin in staged.items():
            self._broken.pop(name, None)
            if plugin is not None:
                assert plugin.source is not None
                if isinstance(plugin.source, FileSource):
                    self._tried[name] = [plugin.source]
                self._put_in_force(plugin, plugin.source)
            elif (old := self._plugins.pop(name, None)) is not None:
                assert old.source is not None
                self._last_good.discard(name)
                self._audit(Action.PLUGIN_UNLOADED, old.source)
                self._swap_out(old)
        self.discard()

    def discard(self) -> None:
        for plugin in filter(None, self._staged.values()):
            self._swap_out(plugin)
        self._staged.clear()
        if self._staging:
            self._staging = False
            self._changing.release()

    async def _resume(self) -> None:
        """Takes what loads of the folder, and for the rest what the last worker was running."""
        copies, files = self._last_good.copies(), await self._list()
        for name, found in (files or {}).items():
            await self._follow(name, found)
        for name, copy in copies.items():
            if name not in self._plugins and (files is None or name in files):
                self._tried.setdefault(name, [copy])
                await self._install(copy)
        for name, source in self._installed.items():
            if name not in self._plugins and is_on(source, self._settings):
                await self._install(source)

    async def _list(self) -> dict[str, list[FileSource]] | None:
        """None while the folder cannot be read, as when it is being replaced."""
        files: dict[str, list[FileSource]] = {}
        if folder := self._settings.plugins_dir:
            try:
                for source in await asyncio.to_thread(sources.in_folder, Path(folder)):
                    files.setdefault(source.name, []).append(source)
            except OSError as error:
                if self._folder_log.allows():
                    log.warning("Plugins stay as they are: cannot read %s: %s", folder, error)
                return None
        return files

    async def _scan(self) -> None:
        before: dict[str, list[FileSource]] | None = None
        while True:
            await asyncio.sleep(_SCAN_SECONDS)
            now = await self._list()
            if now is not None and before is not None:
                async with self._changing:
                    for name in sorted(now.keys() | self._tried.keys()):
                        if before.get(name) == now.get(name) != self._tried.get(name):
                            await self._follow(name, now.get(name, []))
            before = now

    async def _follow(self, name: str, files: list[FileSource]) -> None:
        self._broken.pop(name, None)
        if not files:
            del self._tried[name]
            await self._remove(name)
            return
        self._tried[name], source = files, files[0]
        try:
            for rival in (*files[1:], self._installed.get(name)):
                check_name(source, rival)
            if self._last_good.was_fatal(source):
                raise PluginError(f"{source.origin}: a worker died while loading it")
            if is_on(source, self._settings):
                with self._last_good.attempt(source):
                    await self._install(source)
                log.info("Plugin %s loaded from %s (%.12s)", name, source.origin, source.digest)
        except PluginError as error:
            self._report_broken(source, error)

    async def _install(self, source: Source) -> None:
        self._put_in_force(await self._launch(source, self._settings), source)

    async def _launch(self, source: Source, settings: Settings) -> Plugin:
        plugin = load(source, section(settings, source.name), self._services)
        old = self._plugins.get(source.name)
        try:
            if not plugin.hooks and (old.hooks if old else source.name in self._last_good.copies()):
                raise PluginError(f"{source.origin}: it has no hooks now; to remove it, delete it")
            staged = filter(None, self._staged.values())
            self._watchdog.watch([*self._plugins.values(), *self._retiring, *staged, plugin])
            await run_lifecycle(plugin, "startup")
        except PluginError:
            sources.unload(plugin.target)
            raise
        if not plugin.hooks:
            log.warning("Plugin %s has no @hookimpl functions", source.origin)
        return plugin

    def _put_in_force(self, plugin: Plugin, source: Source) -> None:
        old = self._plugins.get(source.name)
        self._plugins[source.name] = plugin
        self._swap_out(old)
        if source.name not in CORE:
            self._audit(Action.PLUGIN_LOADED, source)
        if isinstance(source, FileSource) and plugin.hooks:
            self._last_good.keep(source)

    async def _remove(self, name: str) -> None:
        plugin = self._plugins.get(name)
        if plugin is None or not isinstance(plugin.source, FileSource):
            return
        self._last_good.discard(name)
        self._audit(Action.PLUGIN_UNLOADED, plugin.source)
        log.info("Plugin %s removed", name)
        hidden = self._installed.get(name)
        if hidden is not None and is_on(hidden, self._settings):
            try:
                await self._install(hidden)
                return
            except PluginError as error:
                self._report_broken(hidden, error)
        del self._plugins[name]
        self._swap_out(plugin)

    def _swap_out(self, old: Plugin | None) -> None:
        self.dispatcher.use(in_order(self._plugins.values()))
        if old is not None:
            self._retiring[old] = asyncio.create_task(self._shut_down(old))

    async def _shut_down(self, plugin: Plugin) -> None:
        await self.dispatcher.finish(plugin, _BACKLOG_SECONDS)
        try:
            await run_lifecycle(plugin, "shutdown")
        except PluginError as error:
            log.error("Plugin %s failed in shutdown: %s", plugin.name, error)
        if self._retiring.pop(plugin, None):
            self._costs.retire(plugin)
            _free_soon()
        sources.unload(plugin.target)

    def _report_broken(self, source: Source, error: PluginError) -> None:
        self._broken[source.name] = Fault(time.time(), storable(str(error), 512))
        _free_soon()
        log.error("Plugin %s was not loaded; what ran before runs on. %s", source.name, error)
        self._audit(Action.PLUGIN_LOADED, source, str(error))

    def _audit(self, action: Action, source: Source, error: str = "") -> None:
        version = "sha256" if isinstance(source, FileSource) else "package"
        details = {"source": storable(source.origin), version: source.digest}
        event = audit.event(
            action,
            Actor("system"),
            time.time(),
            resource_id=storable(source.name),
            outcome="failure" if error else "success",
            metadata=details | ({"message": storable(error, 512)} if error else {}),
        )
        self._services.recorder.add_audit(event)


def _free_soon() -> None:
    """A module's variables are in a cycle with its functions, and a worker seldom collects."""
    asyncio.get_running_loop().call_later(_SCAN_SECONDS, gc.collect)


async def run_lifecycle(plugin: Plugin, name: str) -> None:
    """Calls the startup or shutdown hooks. Raises `PluginError`."""
    for hook in plugin.implements(name):
        try:
            async with asyncio.timeout(LOAD_SECONDS):
                if isawaitable(result := hook.call()):
                    await result
        except BaseException as error:
            pass_on_cancellation(error)
            raise PluginError(describe(error, plugin.source)) from error
