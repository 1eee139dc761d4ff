"""Commands for the admin token, and for organizations' tokens."""

import os
import sys

from cyclopts import App

from tidegate.cli.common import HERE, AsJson, Where
from tidegate.cli.output import print_json, print_table
from tidegate.control import tokens
from tidegate.control.shapes import parse
from tidegate.control.tokens import NewToken
from tidegate.errors import OperatorError
from tidegate.folder import DataFolder
from tidegate_storage.tokens import TokenRole

app = App(name="tokens", help="Create, list and revoke tokens for the admin port.")


@app.command(name="rotate")
def rotate_token(*, where: Where = HERE) -> None:
    """Make a new admin token and print it. The old one stops working."""
    folder = DataFolder(where.settings())
    # A mistyped folder would get a new database, and a token that opens nothing.
    if folder.embedded and not os.path.exists(folder.postgres / "cluster"):
        raise OperatorError(
            f"there is no database in {folder.root}, or it cannot be read. Give the gateway's"
            " --data-dir, --database-url or --config."
        )
    print(where.run(lambda plane: tokens.new_admin_token(plane, replace=True)))
    if where.settings().admin_token:
        print("The admin_token setting wins over this token while it is set.", file=sys.stderr)


@app.command(name="create")
def create_token(
    organization: str,
    /,
    *,
    role: TokenRole,
    name: str | None = None,
    expires_at: str | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Create a token for one organization and print it, this once only.

    Parameters
    ----------
    role
        A viewer reads. A reporter also reports usage. An admin also manages projects and keys.
    expires_at
        An ISO time. By default it never expires.
    """
    new = parse({"role": role, "name": name, "expiresAt": expires_at}, NewToken)
    made = where.run(lambda plane: tokens.create(plane, organization, new))
    if as_json:
        return print_json(made)
    print(f"Created {role} token {made.id} for {organization}. Keep it now:", file=sys.stderr)
    return print(made.token)


@app.command(name="list")
def list_tokens(organization: str, /, *, as_json: AsJson = False, where: Where = HERE) -> None:
    """List an organization's tokens."""
    found = where.run(lambda plane: tokens.of(plane, organization))
    if as_json:
        return print_json(found)
    return print_table(
        ("Id", "Role", "Name", "Created", "Expires", "Revoked"),
        ((t.id, t.role, t.name, t.created_at, t.expires_at, t.revoked_at) for t in found.tokens),
    )


@app.command(name="revoke")
def revoke_token(id: str, /, *, as_json: AsJson = False, where: Where = HERE) -> None:
    """Revoke an organization's token, by its id."""
    token = where.run(lambda plane: tokens.revoke(plane, id))
    print_json(token) if as_json else print(f"Revoked token {token.id}.")
