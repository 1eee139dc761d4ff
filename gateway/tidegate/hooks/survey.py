"""What a start with given settings would load, found without starting anything."""

import sys
from contextlib import redirect_stdout
from typing import Literal, cast

import msgspec

from tidegate.hooks.discovery import check_sections, discover, is_on, section
from tidegate.hooks.gateway import Services
from tidegate.hooks.loader import PluginError, load
from tidegate.hooks.sources import CORE
from tidegate.settings.schema import Settings


class Listed(msgspec.Struct):
    name: str
    source: str
    state: Literal["on", "shadow", "off", "broken"] = "off"
    hooks: list[str] = []
    error: str | None = None


def survey(settings: Settings) -> list[Listed]:
    """Those that are on come first, in the order of their before_ingest hooks."""
    found = discover(settings)
    check_sections(settings, found)
    ranked = []
    for source in found:
        listed, rank = Listed(source.name, source.origin), 9
        try:
            if is_on(source, settings):
                # No hook runs, so none can use the services.
                with redirect_stdout(sys.stderr):
                    plugin = load(source, section(settings, source.name), cast("Services", None))
                listed.state = "shadow" if plugin.shadow else "on"
                listed.hooks = list(dict.fromkeys(hook.name for hook in plugin.hooks))
                rank = min((hook.rank for hook in plugin.implements("before_ingest")), default=0)
                rank = 2 + CORE.index(source.name) if source.name in CORE else rank
        except PluginError as error:
            listed.state, listed.error = "broken", str(error)
        ranked.append((rank, listed))
    return [listed for _, listed in sorted(ranked, key=lambda pair: pair[0])]
