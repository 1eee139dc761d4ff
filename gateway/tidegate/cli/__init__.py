"""The `tidegate` command."""

import gc
import re
import sys
from collections.abc import Sequence
from typing import Any, Final

from cyclopts import App, Parameter, Token, convert

from tidegate.errors import OperatorError
from tidegate_storage.errors import StorageError

# A command's names, and where it is in this package. It is imported when it is called.
_COMMANDS: Final = {
    "serve": "serve:serve",
    "check": "check:check",
    "demo": "demo:demo",
    "alerts": "alerts:app",
    "apply": "apply:apply",
    "audit": "audit:app",
    "backup": "backup:backup",
    "bench": "bench:bench",
    "billing": "billing:app",
    "budget": "budgets:app",
    "caps": "caps:app",
    "events": "webhooks:events",
    "keys": "tenants:keys",
    "limits": "limits:app",
    "meters": "meters:app",
    "organizations orgs": "tenants:organizations",
    "plans": "plans:app",
    "plugins": "plugins:app",
    "projects": "tenants:projects",
    "quota": "simulate:app",
    "restore": "backup:restore",
    "retention": "retention:app",
    "spool": "spool:app",
    "subscription": "plans:subscriptions_app",
    "tokens": "tokens:app",
    "usage": "usage:app",
    "webhooks": "webhooks:app",
}


def _convert(kind: Any, tokens: Sequence[Token]) -> object:
    """As the parser would, except that it rounds 0.5 to 0 for a whole number."""
    value = convert(kind, tokens)
    if type(value) is int and not re.fullmatch(r"[+-]?[0-9_]+", tokens[0].value):
        raise ValueError("expected a whole number")
    return value


def _version() -> str:
    from importlib.metadata import version

    return version("tidegate")


app = App(
    default_parameter=Parameter(converter=_convert),
    name="tidegate",
    help="A reverse proxy for logs and OTLP that enforces quotas, meters usage and audits.",
    version=_version,
)
for place, (names, target) in enumerate(_COMMANDS.items()):
    app.command(f"{__name__}.{target}", name=names.split(), sort_key=place)


def main() -> None:
    # Imports make many objects and no garbage, and at the default of 700 it is sought 100 times.
    gc.set_threshold(10_000)
    arguments = sys.argv[1:]
    if not arguments or arguments[0] in app.help_flags or arguments[0] not in app:
        # The list of commands has a summary only for those that are loaded.
        app.resolved_commands()
    try:
        app(arguments)
    except (OperatorError, StorageError) as error:
        sys.exit(f"tidegate: {error}")
