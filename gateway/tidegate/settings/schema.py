"""Every setting, with its type and default. config/tidegate.toml says what each is for."""

import re
from itertools import pairwise
from typing import Annotated, Any, Final, Literal

from msgspec import Meta, Struct, field

from tidegate.protocols.codec import Signal
from tidegate.settings import templates
from tidegate.settings.values import Address as Address
from tidegate.settings.values import Numbers
from tidegate.settings.values import OptionalAddress as OptionalAddress
from tidegate.settings.values import PemFile as PemFile
from tidegate.settings.values import Size as Size
from tidegate.settings.values import Url as Url

Positive = Annotated[int, Meta(ge=1, le=2**31 - 1)]
SLUG_PATTERN: Final = r"\A[A-Za-z0-9][A-Za-z0-9._-]{0,63}\Z"
Slug = Annotated[str, Meta(pattern=SLUG_PATTERN)]

DEFAULT_GRPC_LISTEN: Final = OptionalAddress.parse("127.0.0.1:4317")
DEFAULT_UPSTREAM: Final = "default"
# Ends a route's `path` to stand for the request's own.
OWN_PATH: Final = "{path}"

_HEADER_NAME: Final = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_HEADER_VALUE: Final = re.compile(r"[^\x00-\x08\x0a-\x1f\x7f]*")
# The gateway frames the request itself.
_OWN_HEADERS: Final = frozenset(
    {"host", "content-length", "content-encoding", "transfer-encoding", "connection", "expect"}
)


class Section(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class Metering(Section, frozen=True):
    enabled: bool = True
    flush_interval_ms: Positive = 1000
    flush_max_buffer: Positive = 100_000


class Quotas(Section, frozen=True):
    evaluator_enabled: bool = True
    evaluator_interval_ms: Positive = 60_000
    when_database_down: Literal["open", "closed"] = "open"
    # Longer than the 2 s that it takes to decide that the database is down.
    lease_wait_ms: Positive = 3000
    lease_expiry_ms: Annotated[int, Meta(ge=3000, le=86_400_000)] = 15_000
    source_interval_ms: Positive = 60_000


Days = Annotated[int, Meta(ge=1, le=36_500)]
Months = Annotated[int, Meta(ge=1, le=1200)]


class Retention(Section, frozen=True):
    enabled: bool = True
    interval_ms: Positive = 3_600_000
    verify_enabled: bool = True
    verify_interval_ms: Positive = 21_600_000
    requests_max_rows: Annotated[int, Meta(ge=1, le=1_000_000)] = 5000
    requests_newest_rows: Annotated[int, Meta(ge=0, le=1_000_000)] = 4000
    requests_detailed_days: Days = 30
    requests_newest_days: Days = 90
    requests_monthly_days: Days = 365
    requests_archive_days: Days = 730
    ledger_detailed_days: Days = 35
    ledger_archive_days: Days = 730
    subscriptions_whole_months: Months = 12
    subscriptions_compressed_months: Months = 24
    subscriptions_archive_months: Months = 84
    audit_days: Days | None = None
    outbox_days: Days = 30
    deliveries_days: Days = 30
    trail_days: Days = 90
    reports_detailed_days: Days = 35
    transaction_ids_days: Days = 35

    def __post_init__(self) -> None:
        for rising in (
            "requests_newest_rows requests_max_rows",
            "requests_detailed_days requests_newest_days requests_monthly_days",
            "requests_monthly_days requests_archive_days",
            "ledger_detailed_days ledger_archive_days",
            "subscriptions_whole_months subscriptions_compressed_months",
            "subscriptions_compressed_months subscriptions_archive_months",
        ):
            for lower, higher in pairwise(rising.split()):
                if getattr(self, lower) > getattr(self, higher):
                    raise ValueError(f"{lower} cannot be more than {higher}")


class Storage(Section, frozen=True):
    snapshot_enabled: bool = True
    snapshot_interval_ms: Positive = 86_400_000


class Alerts(Section, frozen=True):
    enabled: bool = True
    interval_ms: Positive = 1000
    warning_percents: Numbers = Numbers.parse([80])


class Webhooks(Section, frozen=True):
    enabled: bool = True
    allow_private_addresses: bool = False
    timeout_ms: Annotated[int, Meta(ge=1, le=300_000)] = 15_000
    retry_delays_ms: Numbers = Numbers.parse(
        [1000 * s for s in (1, 5, 15, 60, 300, 1800, 7200, 18_000, 36_000, 50_400, 72_000, 86_400)]
    )


class Ingest(Section, frozen=True):
    max_body_size: Size = Size.parse("64MiB")
    max_in_flight_size: Size = Size.parse("192MiB")
    tenant_share_percent: Annotated[int, Meta(ge=1, le=100)] = 50
    max_connections: Positive = 10_000
    header_timeout_ms: Positive = 10_000
    body_timeout_ms: Positive = 60_000
    # Longer than load balancers and shippers keep an idle connection, so that they close first.
    idle_timeout_ms: Positive = 620_000
    drain_delay_ms: Annotated[int, Meta(ge=0, le=600_000)] = 0
    drain_timeout_ms: Positive = 25_000


class Tls(Section, frozen=True):
    cert_file: PemFile | None = None
    key_file: PemFile | None = None
    client_ca_file: PemFile | None = None


class AdminTls(Tls, frozen=True):
    enabled: bool = True


class Files(Section, frozen=True):
    max_file_size: Size = Size.parse("100MB")
    max_files: Positive = 10


def _check_headers(setting: str, headers: dict[str, str]) -> None:
    for name, value in headers.items():
        # A name that is not valid may be a whole header line, secret and all.
        if not _HEADER_NAME.fullmatch(name):
            raise ValueError(f"{setting} has a name with a space, a colon or the like in it")
        if name.lower() in _OWN_HEADERS:
            raise ValueError(f"{setting} cannot have {name}: the gateway writes it")
        if not _HEADER_VALUE.fullmatch(value):
            raise ValueError(f"{setting}.{name} must be one line of text")
        templates.check(f"{setting}.{name}", value, references=True)


class Backend(Section, frozen=True):
    url: Url
    fallback_urls: tuple[Url, ...] = ()
    transport: Literal["http", "grpc"] = "http"
    username: str = ""
    password: str = ""
    headers: dict[str, str] = {}
    ca_file: PemFile | None = None
    cert_file: PemFile | None = None
    key_file: PemFile | None = None
    connect_timeout_ms: Positive = 5000
    timeout_ms: Positive = 20_000
    idle_timeout_ms: Positive = 30_000
    max_connections: Positive = 256
    spool_size: Size | None = None
    spool_max_age_ms: Positive = 259_200_000
    dead_letter_size: Size = Size.parse("256MiB")

    @property
    def urls(self) -> tuple[Url, ...]:
        return (self.url, *self.fallback_urls)

    def __post_init__(self) -> None:
        _check_headers("headers", self.headers)
        templates.check("username", self.username, references=True)
        templates.check("password", self.password, references=True)
        first = self.url.parts
        if first.username is not None and (self.username or self.password):
            raise ValueError("credentials go in url, or in username and password, but not in both")
        for other in (url.parts for url in self.fallback_urls):
            if other.path.rstrip("/") not in ("", first.path.rstrip("/")) or (
                (other.username, other.password)
                not in ((None, None), (first.username, first.password))
            ):
                raise ValueError("fallback_urls cannot differ from url in path or credentials")
        for setting in ("ca_file", "cert_file", "key_file"):
            if getattr(self, setting) and not any(url.tls for url in self.urls):
                raise ValueError(f"{setting} needs an https URL")
        if self.transport == "grpc" and first.path.strip("/"):
            raise ValueError("url cannot have a path when transport is grpc")


class Rule(Section, frozen=True):
    """A route. The first whose conditions all hold for a batch decides where it goes."""

    protocol: str | None = None
    signal: Signal | None = None
    organization: Slug | None = None
    project: Slug | None = None

    upstream: str = DEFAULT_UPSTREAM
    path: str | None = None
    query: dict[str, str] = {}
    headers: dict[str, str] = {}
    pass_headers: tuple[str, ...] = ()
    pass_credentials: bool = False
    over_quota: Literal[429, 503, 403, "drop"] = 429
    index_prefix: str = ""
    allow_changes: bool = False

    def __post_init__(self) -> None:
        _check_headers("headers", self.headers)
        _check_headers("pass_headers", dict.fromkeys(self.pass_headers, ""))
        templates.check("index_prefix", self.index_prefix, references=False)
        for name, value in self.query.items():
            if not re.fullmatch(r"[\w.~\[\]-]+", name, re.ASCII):
                raise ValueError("query has a name with a space, an = or the like in it")
            templates.check(f"query.{name}", value, references=True)
        if self.path is not None:
            if not re.fullmatch(r"/[!-~]*", self.path) or re.search("[?#]", self.path):
                raise ValueError("path must start with / and have no space; a query goes in query")
            if OWN_PATH in (fixed := self.path.removesuffix(OWN_PATH)):
                raise ValueError(f"path can have {OWN_PATH} only at its end")
            templates.check("path", fixed, references=False)


class PluginOptions(Section, frozen=True):
    """What can be set for any plugin."""

    enabled: bool = True
    mode: Literal["enforce", "shadow"] = "enforce"
    fail_open: bool = False
    timeout_ms: Positive = 2000
    # Each is "organization" or "organization/project". Empty means everyone.
    tenants: frozenset[str] = frozenset()
    except_tenants: frozenset[str] = frozenset()


class Settings(Section, frozen=True):
    # Where these were read from, for errors that only show once plugins are loaded.
    config: str | None = None
    listen: Address = Address.parse("127.0.0.1:4318")
    admin_listen: Address = Address.parse("127.0.0.1:4319")
    # Unless set, DEFAULT_GRPC_LISTEN if that is free.
    grpc_listen: OptionalAddress | None = None
    workers: Annotated[int, Meta(ge=1, le=64)] = 1
    data_dir: str | None = None
    database_url: str | None = None
    admin_token: Annotated[str, Meta(pattern=r"\A[!-~]+\Z")] | None = None
    upstream: Url | None = None
    plugins_dir: str | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["text", "json"] = "text"

    tls: Tls = field(default_factory=Tls)
    admin_tls: AdminTls = field(default_factory=AdminTls)
    ingest: Ingest = field(default_factory=Ingest)
    metering: Metering = field(default_factory=Metering)
    quota: Quotas = field(default_factory=Quotas)
    retention: Retention = field(default_factory=Retention)
    storage: Storage = field(default_factory=Storage)
    alerts: Alerts = field(default_factory=Alerts)
    webhooks: Webhooks = field(default_factory=Webhooks)
    files: Files = field(default_factory=Files)
    # By capability. Read by `control.defaults`.
    default_entitlements: dict[str, Any] = {}
    upstreams: dict[Slug, Backend] = {}
    routes: tuple[Rule, ...] = ()
    # Each holds `PluginOptions`, and whatever that plugin declares.
    plugins: dict[str, dict[str, Any]] = {}
