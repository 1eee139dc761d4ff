"""Chooses each batch's upstream, and the path and headers that it goes there with."""

from base64 import b64encode
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cache, lru_cache, partial
from typing import Final, NamedTuple
from urllib.parse import unquote_to_bytes

from tidegate.ingest.timing import UNREPORTED, Timing, Timings
from tidegate.ingest.upstream.base import Upstream
from tidegate.ingest.upstream.query import WithQuery
from tidegate.ingest.upstream.roster import Entry, Roster
from tidegate.protocols.codec import Codec
from tidegate.protocols.endpoints import PROTOCOLS
from tidegate.settings import templates
from tidegate.settings.schema import OWN_PATH, Backend, Rule, Settings
from tidegate.stats import Stats

# Of the sender's headers only these, the protocol's own and the route's `pass_headers` go on. So
# neither its key nor a tenant header of its own making reaches the backend.
_ALWAYS_PASSED: Final = ("content-type", "user-agent")
_KEY_HEADERS: Final = {
    protocol.name: ("authorization", "x-api-key", *map(str.lower, protocol.key_headers))
    for protocol in PROTOCOLS
}
_CACHED_ROUTES: Final = 65_536
_SHARED_ROUTES: Final = 256


class Route(NamedTuple):
    """A rule as it applies to one project and codec."""

    upstream: Upstream
    # Before the path of every request, handshakes included.
    prefix: str
    # In place of the request's path.
    path: str | None
    # Whole lines to add, and the names to copy from the request.
    headers: str
    passed: tuple[str, ...]
    over_quota: int | str
    index_prefix: str
    allow_changes: bool
    timing: Timing = UNREPORTED
    # Keeps the upstream open through a reload, for as long as a request has this route.
    entry: Entry | None = None
    # The upstream's name, if it has a spool.
    spool: str = ""

    def address(
        self, path: str, query: str, encoding: str, sent: Mapping[str, str]
    ) -> tuple[bytes, bytes]:
        """The target and header lines that a request goes upstream with."""
        headers = f"{self.headers}content-encoding: {encoding}\r\n" if encoding else self.headers
        for name in self.passed:
            if (value := sent.get(name)) is not None:
                headers += f"{name}: {value}\r\n"
        target = self.prefix + (self.path or path)
        return (
            (f"{target}?{query}" if query else target).encode(),
            headers.encode("utf-8", "surrogateescape"),
        )


class Routes:
    def __init__(self, settings: Settings, slot: int, stats: Stats) -> None:
        self.roster = Roster(settings, slot)
        self.select = lru_cache(_CACHED_ROUTES)(self._select)
        self._timing = cache(Timings(stats).of)
        # Whether a project may use an upstream that is its organization's alone.
        self.dedicated: Callable[[str, str], bool] = lambda *_: True
        self.use(settings)

    def use(self, settings: Settings) -> None:
        """The roster must have the upstreams of these settings."""
        self._rules = (*settings.routes, Rule())
        users = defaultdict(set)
        for rule in self._rules:
            users[rule.upstream].add(rule.organization)
        self._private = {name for name, ids in users.items() if len(ids) == 1 and None not in ids}
        self.spooled = [name for name, backend in settings.upstreams.items() if backend.spool_size]
        # Most projects' routes are alike, and one copy stays in the processor's cache.
        self._shared: Callable[[Route], Route] = lru_cache(_SHARED_ROUTES)(lambda route: route)
        self.select.cache_clear()

    def backend(self, name: str) -> Backend | None:
        return entry.backend if (entry := self.roster.entries.get(name)) else None

    async def close(self) -> None:
        await self.roster.close()

    def _select(self, organization_id: str, project_id: str, codec: Codec) -> Route:
        # Ids are slugs, which are safe in a header and in a path.
        values = {"organization": organization_id, "project": project_id, "signal": codec.signal}
        fill = partial(templates.fill, values=values)
        rule = next(
            rule
            for rule in self._rules
            if rule.protocol in (None, codec.protocol)
            and rule.signal in (None, codec.signal)
            and rule.organization in (None, organization_id)
            and rule.project in (None, project_id)
            and (rule.upstream not in self._private or self.dedicated(organization_id, project_id))
        )
        entry = self.roster.entries[rule.upstream]
        upstream, backend = entry.upstream, entry.backend
        if rule.query:
            upstream = WithQuery(upstream, {name: fill(v) for name, v in rule.query.items()})

        prefix, path = fill(backend.url.parts.path).rstrip("/") if backend else "", rule.path
        if path is not None and path.endswith(OWN_PATH):
            prefix, path = prefix + fill(path.removesuffix(OWN_PATH)).rstrip("/"), None

        own_keys = _KEY_HEADERS[codec.protocol] if rule.pass_credentials else ()
        added = _lines(_credentials(backend, fill) | backend.headers, fill) if backend else {}
        added = {name: line for name, line in added.items() if name not in own_keys}
        added |= _lines(rule.headers, fill)
        passed = (*_ALWAYS_PASSED, *codec.request_headers, *own_keys, *rule.pass_headers)
        route = Route(
            upstream,
            prefix,
            fill(path) if path else None,
            "".join(added.values()),
            tuple(name for name in dict.fromkeys(map(str.lower, passed)) if name not in added),
            rule.over_quota,
            fill(rule.index_prefix),
            rule.allow_changes,
            self._timing(codec.protocol, rule.upstream),
            entry,
            rule.upstream if backend and backend.spool_size else "",
        )
        return self._shared(route)


def _lines(headers: dict[str, str], fill: Callable[[str], str]) -> dict[str, str]:
    return {name.lower(): f"{name}: {fill(value)}\r\n" for name, value in headers.items()}


def _credentials(backend: Backend, fill: Callable[[str], str]) -> dict[str, str]:
    url = backend.url.parts
    if url.username is not None:
        pair = unquote_to_bytes(f"{url.username}:{url.password or ''}")
    elif backend.username or backend.password:
        pair = f"{fill(backend.username)}:{fill(backend.password)}".encode()
    else:
        return {}
    return {"Authorization": f"Basic {b64encode(pair).decode()}"}
