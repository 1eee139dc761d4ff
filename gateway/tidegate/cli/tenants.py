"""Commands for organizations, projects and keys."""

import sys
from typing import Annotated, Literal

from cyclopts import App, Parameter

from tidegate.cli.common import HERE, AsJson, Where, tenant
from tidegate.cli.output import print_json, print_table
from tidegate.control import retention_terms, tenants
from tidegate.control.retention_terms import RetentionChange
from tidegate.control.shapes import parse
from tidegate.control.tenants import NewKey, NewTenant

organizations = App(name=("organizations", "orgs"), help="Create and list organizations.")
projects = App(name="projects", help="Create and list an organization's projects.")
keys = App(name="keys", help="Create, import, list and revoke ingest keys.")


@organizations.command(name="create")
def create_organization(
    id: str, /, *, name: str | None = None, as_json: AsJson = False, where: Where = HERE
) -> None:
    """Create an organization. Its id is a slug that you pick."""
    new = parse({"id": id, "name": name}, NewTenant)
    made = where.run(lambda plane: tenants.create_organization(plane, new))
    print_json(made) if as_json else print(f"Created organization {made.id}.")


@organizations.command(name="list")
def list_organizations(*, as_json: AsJson = False, where: Where = HERE) -> None:
    """List the organizations."""
    found = where.run(lambda plane: tenants.organizations(plane))
    if as_json:
        return print_json(found)
    return print_table(
        ("Id", "Name", "Created"), ((o.id, o.name, o.created_at) for o in found.organizations)
    )


@organizations.command(name="retention")
def retention(
    organization: str,
    /,
    *,
    days: int | None = None,
    audit_days: int | Literal["forever"] | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Show or set how long an organization's data is kept.

    Parameters
    ----------
    days
        How long the backend keeps its logs, which is what counts as stored.
    audit_days
        How long its audit records are kept: 1 to 3650, or "forever".
    """
    given = {"retentionDays": days, "auditRetentionDays": audit_days}
    if fields := {k: None if v == "forever" else v for k, v in given.items() if v is not None}:
        wanted = parse(fields, RetentionChange)
        kept = where.run(lambda plane: retention_terms.update(plane, organization, wanted))
    else:
        kept = where.run(lambda plane: retention_terms.of(plane, organization))
    if as_json:
        return print_json(kept)
    rows = [
        ("Logs", kept.retention_days),
        ("Audit records", kept.audit_retention_days or "forever"),
    ]
    return print_table(("Data", ">Days"), rows)


@projects.command(name="create")
def create_project(
    organization: str,
    id: str,
    /,
    *,
    name: str | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Create a project in an organization."""
    new = parse({"id": id, "name": name}, NewTenant)
    made = where.run(lambda plane: tenants.create_project(plane, organization, new))
    print_json(made) if as_json else print(f"Created project {organization}/{made.id}.")


@projects.command(name="list")
def list_projects(organization: str, /, *, as_json: AsJson = False, where: Where = HERE) -> None:
    """List an organization's projects."""
    found = where.run(lambda plane: tenants.projects(plane, organization))
    if as_json:
        return print_json(found)
    return print_table(
        ("Id", "Name", "Created"), ((p.id, p.name, p.created_at) for p in found.projects)
    )


@keys.command(name="create")
def create_key(
    organization: str,
    project: str,
    /,
    *,
    name: str | None = None,
    key: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Create a key and print it, this once only.

    Parameters
    ----------
    key
        Import this key instead of making one. "-" reads it from standard input.
    """
    new = parse({"name": name, "key": sys.stdin.readline().strip() if key == "-" else key}, NewKey)
    ids = tenant(organization, project).ids
    made = where.run(lambda plane: tenants.create_key(plane, *ids, new))
    if as_json:
        return print_json(made)
    print(f"Created key {made.id} for {organization}/{project}. Keep it now:", file=sys.stderr)
    return print(made.key)


@keys.command(name="list")
def list_keys(
    organization: str,
    /,
    *,
    project: str | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """List the keys of an organization, or of one project."""
    found = where.run(lambda plane: tenants.keys_of(plane, tenant(organization, project)))
    if as_json:
        return print_json(found)
    return print_table(
        ("Id", "Project", "Name", "Created", "Last used", "Revoked"),
        (
            (k.id, k.project_id, k.name, k.created_at, k.last_used_at, k.revoked_at)
            for k in found.keys
        ),
    )


@keys.command(name="revoke")
def revoke_key(id: str, /, *, as_json: AsJson = False, where: Where = HERE) -> None:
    """Revoke a key, by its id."""
    key = where.run(lambda plane: tenants.revoke_key(plane, id))
    print_json(key) if as_json else print(f"Revoked key {key.id}.")
