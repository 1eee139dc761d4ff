"""What a worker says of its plugins: their costs in /metrics, and their state in the console."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Final

from tidegate.condition import Condition, Fault, State
from tidegate.hooks.plugin import Plugin
from tidegate.hooks.sources import CORE
from tidegate.stats import Labels, Series, Stats

_COSTS: Final = {
    Series.PLUGIN_CALLS: "calls",
    Series.PLUGIN_ERRORS: "errors",
    Series.PLUGIN_SECONDS: "seconds",
}


class Costs:
    """Sums over the plugins that are loaded and those that were, so that no counter falls."""

    def __init__(self, stats: Stats, loaded: Callable[[], Iterable[Plugin]]) -> None:
        self._loaded = loaded
        self._retired = {series: defaultdict[Labels, float](float) for series in _COSTS}
        for series in _COSTS:
            stats.watch(series, partial(self._totals, series))

    def retire(self, plugin: Plugin) -> None:
        for series, totals in self._retired.items():
            _add(totals, plugin, series)

    def _totals(self, series: Series) -> dict[Labels, float]:
        totals = self._retired[series].copy()
        for plugin in self._loaded():
            if plugin.name not in CORE or series is Series.PLUGIN_ERRORS:
                _add(totals, plugin, series)
        return totals


def _add(totals: defaultdict[Labels, float], plugin: Plugin, series: Series) -> None:
    for hook in plugin.hooks:
        if hook.name.endswith("_ingest"):
            totals[plugin.name, hook.name] += getattr(hook, _COSTS[series])


def conditions(plugins: Mapping[str, Plugin], broken: Mapping[str, Fault]) -> Iterator[Condition]:
    for name, plugin in plugins.items():
        state: State = "stale" if name in broken else "shadow" if plugin.shadow else "running"
        source = plugin.source
        origin = "" if source is None or source.bundled else source.origin
        yield Condition("plugin", name, state, origin, broken.get(name, plugin.last_fault))
    for name in broken.keys() - plugins.keys():
        yield Condition("plugin", name, "broken", "", broken[name])
