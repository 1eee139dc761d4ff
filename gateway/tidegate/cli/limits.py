"""Commands for gates, limits and top-ups."""

from functools import partial

from cyclopts import App

from tidegate.cli.common import HERE, AsJson, Where, tenant
from tidegate.cli.options import Amount, quantity
from tidegate.cli.output import amount, print_json, print_table
from tidegate.control import capability_use, entitlements, top_ups
from tidegate.control.capability_use import CapabilityUse, Check
from tidegate.control.entitlements import EntitlementChanges, Entitlements, Gate, spelled
from tidegate.control.plane import Plane
from tidegate.control.shapes import TenantQuery, parse
from tidegate.control.top_ups import NewTopUp, require_quota
from tidegate.entitlements.capabilities import BUILT_IN
from tidegate_storage.rows import Mode

app = App(name="limits", help="Set, show, check and top up gates, limits and quotas.")


@app.command(name="set")
def set_limit(
    organization: str,
    capability: str,
    limit: Amount,
    /,
    *,
    project: str | None = None,
    mode: Mode | None = None,
    grace_percent: int | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Set a gate, limit or quota. `tidegate limits show` lists their names.

    Parameters
    ----------
    limit
        Such as 50GB, 10M or 0, or "unlimited"; "on" or "off" for a gate; or "inherit".
    project
        Limit this project instead of the whole organization.
    mode
        In shadow mode nothing is refused, and what would have been is recorded.
    grace_percent
        Refuse only this far past the limit.
    """
    extras = {"mode": mode, "gracePercent": grace_percent}
    change = spelled(capability, limit)
    change |= {name: given for name, given in extras.items() if given is not None}
    changes = parse({"entitlements": [change]}, EntitlementChanges)
    whose = tenant(organization, project)

    async def work(plane: Plane) -> tuple[Entitlements, list[CapabilityUse]]:
        await entitlements.set_entitlements(plane, *whose.ids, changes)
        return await _read(plane, whose)

    _print(*where.run(work), as_json, only=capability)


@app.command(name="show")
def show_limits(
    organization: str,
    /,
    *,
    project: str | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Show every gate, limit and quota of an organization or project, and how much is used."""
    _print(*where.run(lambda plane: _read(plane, tenant(organization, project))), as_json)


@app.command(name="check")
def check(
    organization: str,
    capability: str,
    /,
    *,
    project: str | None = None,
    current: int | None = None,
    adding: int = 1,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Exit with 1, saying why, unless the gate is on or the limit has room."""
    given = {"organizationId": organization, "projectId": project, "capability": capability}
    asked = parse(given | {"current": current, "adding": adding}, Check)
    allowed = where.run(lambda plane: capability_use.check(plane, asked))
    print_json(allowed) if as_json else print("Allowed.")


@app.command(name="top-up")
def top_up(
    organization: str,
    capability: str,
    extra: Amount,
    /,
    *,
    project: str | None = None,
    expires_at: str | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Add to a quota, once.

    Parameters
    ----------
    extra
        Such as 5GB or 1M.
    expires_at
        An ISO time. The default, and the latest, is the end of the quota's present day or month.
    """
    in_bytes = require_quota("capability", capability).in_bytes
    adding = quantity(capability, extra, in_bytes=in_bytes)
    given = {"capability": capability, "amount": adding, "expiresAt": expires_at}
    new, whose = parse(given, NewTopUp), tenant(organization, project)
    made = where.run(lambda plane: top_ups.top_up(plane, *whose.ids, new))
    if as_json:
        return print_json(made)
    added = amount(made.amount, in_bytes=in_bytes)
    return print_table(("Top-up", ">Amount", "Expires"), [(made.id, added, made.expires_at)])


@app.command(name="revoke-top-up")
def revoke_top_up(id: str, /, *, as_json: AsJson = False, where: Where = HERE) -> None:
    """Take a top-up back, by its id."""
    gone = where.run(lambda plane: top_ups.revoke_top_up(plane, id))
    print_json(gone) if as_json else print(f"Revoked top-up {gone.id}.")


async def _read(plane: Plane, whose: TenantQuery) -> tuple[Entitlements, list[CapabilityUse]]:
    return await entitlements.of(plane, whose), await capability_use.capability_use(plane, whose)


def _figure(n: float | None, *, in_bytes: bool) -> str:
    if n is None:
        return "unlimited"
    return amount(int(n), in_bytes=True) if in_bytes else f"{n:,}"


def _print(found: Entitlements, uses: list[CapabilityUse], as_json: bool, only: str = "") -> None:
    by_name = {use.capability: use for use in uses if only in ("", use.capability)}
    values = {name: value for name, value in found.entitlements.items() if only in ("", name)}
    if as_json:
        return print_json({"capabilities": list(by_name.values()), "entitlements": values})
    rows = []
    for name, value in values.items():
        use, in_bytes = by_name.get(name), name in BUILT_IN and BUILT_IN[name].in_bytes
        text = partial(_figure, in_bytes=in_bytes)
        limit = ("on" if value.enabled else "off") if isinstance(value, Gate) else text(value.limit)
        rest = (
            (text(use.cap), use.mode, use.state, use.resets_at)
            if use and use.cap is not None
            else ()
        )
        rows.append((name, use and text(use.current), limit, found.sources[name], *rest))
    columns = ("Capability", ">Used", ">Limit", "From", ">Cap", "Mode", "State", "Resets")
    return print_table(columns, rows)
