"""Which plugins the settings call for, and in what order."""

import logging
from collections.abc import Iterable
from pathlib import Path

from tidegate.hooks import sources
from tidegate.hooks.loader import PluginError, Section, misspelt
from tidegate.hooks.plugin import Plugin
from tidegate.hooks.sources import CORE, InstalledSource, Source
from tidegate.settings.schema import Settings

log = logging.getLogger(__name__)


def section(settings: Settings, name: str) -> Section:
    return Section(settings.plugins.get(name, {}), settings.config or "settings")


def discover(settings: Settings) -> list[Source]:
    """Every plugin there is, in the order of their hooks. A file hides a bundled policy."""
    try:
        files = sources.in_folder(Path(settings.plugins_dir)) if settings.plugins_dir else []
    except OSError as error:
        raise PluginError(f"plugins_dir: cannot read {error.filename}: {error.strerror}") from None
    found: dict[str, Source] = {}
    candidates: list[Source] = [*files, *sources.installed()]
    for source in candidates:
        first = found.setdefault(source.name, source)
        if first is not source:
            check_name(first, source)
    return list(found.values())


def check_name(source: Source, rival: Source | None) -> None:
    if rival is not None and (rival.name in CORE or not rival.bundled):
        raise PluginError(f"{source.origin}: the name {source.name} is taken by {rival.origin}")


def is_on(source: Source, settings: Settings) -> bool:
    """Bundled policies are off until configured. The core three follow their own settings."""
    if source.name in CORE:
        if source.name in settings.plugins:
            raise PluginError(f"{settings.config}: plugins.{source.name}: it takes no settings")
        if source.name == "quota":
            return settings.quota.evaluator_enabled and settings.metering.enabled
        return source.name != "metering" or settings.metering.enabled
    if source.bundled and source.name not in settings.plugins:
        return False
    return section(settings, source.name).options(source.name).enabled


def check_sections(settings: Settings, found: list[Source]) -> None:
    """A section may wait for a file to be dropped in, but a typo must not leave a policy off."""
    names = {source.name for source in found}
    for name in settings.plugins.keys() - names:
        place = f"{settings.config}: plugins.{name}: there is no such plugin"
        if meant := misspelt(name, names - settings.plugins.keys()):
            raise PluginError(f"{place}; did you mean {meant}?")
        section(settings, name).options(name)
        log.warning("%s yet", place)


def in_order(plugins: Iterable[Plugin]) -> list[Plugin]:
    """Files by name, and then what is installed, by name."""
    return sorted(plugins, key=lambda p: (isinstance(p.source, InstalledSource), p.name))
