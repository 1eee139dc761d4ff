"""Commands for the rules of usage alerts."""

from cyclopts import App

from tidegate.cli.common import HERE, AsJson, Where
from tidegate.cli.output import print_json, print_table
from tidegate.control import alerts
from tidegate.control.alerts import NewRule
from tidegate.control.shapes import parse

app = App(name="alerts", help="Choose when an organization is warned of a limit.")


@app.command(name="create")
def create_rule(
    organization: str,
    percent: str,
    /,
    *,
    capability: str | None = None,
    project: str | None = None,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Warn at a percentage of every limit, or of one quota's or one project's."""
    given = {"percent": percent, "capability": capability, "projectId": project}
    new = parse(given, NewRule, from_text=True)
    made = where.run(lambda plane: alerts.add_rule(plane, organization, new))
    print_json(made) if as_json else print(f"Created alert rule {made.id}.")


@app.command(name="list")
def list_rules(organization: str, /, *, as_json: AsJson = False, where: Where = HERE) -> None:
    """List the percentages at which an organization is alerted."""
    found = where.run(lambda plane: alerts.rules(plane, organization))
    if as_json:
        return print_json(found)
    rows = [("(default)", percent, "any", "any") for percent in found.default_percents]
    rows += [(r.id, r.percent, r.capability or "any", r.project_id or "any") for r in found.rules]
    return print_table(("Id", ">Percent", "Capability", "Project"), rows)


@app.command(name="delete")
def delete_rule(id: str, /, *, as_json: AsJson = False, where: Where = HERE) -> None:
    """Delete an alert rule, by its id."""
    gone = where.run(lambda plane: alerts.delete_rule(plane, id))
    print_json(gone) if as_json else print(f"Deleted alert rule {gone.id}.")
