"""`tidegate apply`."""

from itertools import groupby
from pathlib import Path
from typing import Annotated, Final

from cyclopts import Parameter

from tidegate.cli.common import HERE, AsJson, Where
from tidegate.cli.output import print_json
from tidegate.control import apply as service
from tidegate.control import manifest
from tidegate.control.apply import Difference, Report
from tidegate.control.plane import Plane
from tidegate.control.shapes import Invalid, Refusal

_NAMED: Final = 10


def apply(
    file: Path,
    /,
    *,
    dry_run: Annotated[bool, Parameter(negative="")] = False,
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Make plans, organizations, projects and limits match a TOML file, all or nothing.

    It shows the difference first, and never deletes a plan, an organization or a project.

    Parameters
    ----------
    file
        As config/tenants.toml.
    dry_run
        Show the difference, and change nothing.
    """
    try:
        wanted = manifest.read(file.read_bytes(), str(file))
    except OSError as error:
        raise Invalid(f"{file}: cannot be read: {error.strerror}") from None

    async def work(plane: Plane) -> Report:
        shown = await service.rehearse(plane, wanted)
        if not as_json:
            _print(shown)
        return shown if dry_run else await service.apply(plane, wanted, shown)

    try:
        report = where.run(work)
    except Refusal as error:
        raise Invalid(f"{file}: {error}\nNothing was changed.") from None
    if as_json:
        print_json(report)
    elif not report.differences:
        print(f"Nothing differs from {file}.")
    else:
        print("Applied." if report.applied else "This was a dry run: nothing was changed.")


def _print(report: Report) -> None:
    for (kind, id), group in groupby(report.differences, lambda d: (d.kind, d.id)):
        differences = list(group)
        print("+" if differences[0].field is None else "~", kind, id)
        for difference in differences:
            if difference.field is not None:
                print(f"    {_line(difference)}")
    for kind, ids in report.left_alone.items():
        if ids:
            more = f" and {len(ids) - _NAMED:,} more" if len(ids) > _NAMED else ""
            print(f"Not in the file, and left alone: {kind} {', '.join(ids[:_NAMED])}{more}")
    print(end="", flush=True)


def _line(difference: Difference) -> str:
    if difference.before is None:
        return f"+ {difference.field}: {difference.after}"
    if difference.after is None:
        return f"- {difference.field}: {difference.before}"
    return f"~ {difference.field}: {difference.before} -> {difference.after}"
