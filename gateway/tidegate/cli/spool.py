"""Commands for the spool and its dead letters. They work on one node's data folder."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from typing import Annotated

from cyclopts import App, Parameter
from msgspec import Struct

from tidegate.audit import Action
from tidegate.cli.common import HERE, AsJson, Where
from tidegate.cli.output import print_json, print_table
from tidegate.control.access import Role
from tidegate.control.plane import Plane
from tidegate.errors import OperatorError
from tidegate.folder import DataFolder
from tidegate.ingest.spool import letters
from tidegate.ingest.spool.files import SpoolFolder
from tidegate.ingest.spool.head import DAMAGED, Head
from tidegate.quantities import format_bytes
from tidegate_storage.spool import SpoolError, SpoolFile, TooNew

app = App(name="spool", help="Show the spool, and list, resend or discard its dead letters.")

Every = Annotated[bool, Parameter(name="--all", negative="", help="Every dead letter.")]
Organization = Annotated[str | None, Parameter(help="Only this organization's.")]


class Status(Struct, rename="camel"):
    upstream: str
    batches: int
    bytes: int
    dead_letters: int


class DeadLetter(Struct, rename="camel"):
    """Of a damaged one, only the id is known."""

    id: str
    code: str = DAMAGED
    time: datetime | None = None
    organization_id: str | None = None
    project_id: str | None = None
    protocol: str | None = None
    path: str | None = None
    encoding: str | None = None
    events: int = 0
    refunded: int = 0
    status: int | None = None
    message: str = ""


@app.default
@app.command(name="status")
def show_status(*, as_json: AsJson = False, where: Where = HERE) -> None:
    """Show what waits for each upstream."""
    with _folders(where) as folders:
        found = [
            Status(name, _batches(folder), folder.size(), letters.count(folder))
            for name, folder in folders.items()
        ]
    if as_json:
        return print_json({"spools": found})
    rows = ((s.upstream, s.batches, format_bytes(s.bytes), s.dead_letters) for s in found)
    return print_table(("Upstream", ">Batches", ">Size", ">Dead letters"), rows)


@app.command(name="list")
def list_letters(
    *, organization: Organization = None, as_json: AsJson = False, where: Where = HERE
) -> None:
    """List the batches that were acknowledged and then given up, oldest first."""
    with _folders(where) as folders:
        found = _letters(folders, organization)
    if as_json:
        return print_json({"deadLetters": found})
    columns = ("Id", "Time", "Organization", "Project", "Protocol", ">Events", ">Refunded")
    rows = (
        (
            *(d.id, d.time, d.organization_id, d.project_id, d.protocol, d.events, d.refunded),
            *(d.code, d.status, d.message[:80]),
        )
        for d in found
    )
    return print_table((*columns, "Reason", ">Status", "Answer"), rows)


@app.command(name="show")
def show_letter(id: str, /, *, where: Where = HERE) -> None:
    """Write a dead letter's body to standard output, compressed if it was sent so."""
    with _folders(where) as folders:
        (letter,) = _named(_letters(folders, None), (id,))
        name, number = _place(letter)
        if (body := letters.body(folders[name], number)) is None:
            raise OperatorError(f"the dead letter {id} is damaged")
    sys.stdout.buffer.write(body)


@app.command
def resend(
    *ids: str, every: Every = False, organization: Organization = None, where: Where = HERE
) -> None:
    """Queue dead letters for delivery. What the backend then accepts is metered again."""
    done, chosen = _act(letters.resend, Action.LETTERS_RESENT, ids, every, organization, where)
    print(f"Dead letters queued: {done:,}. A running gateway takes them up within a second.")
    if done < chosen:
        raise OperatorError(f"dead letters that are damaged, and stay: {chosen - done:,}")


@app.command
def discard(
    *ids: str, every: Every = False, organization: Organization = None, where: Where = HERE
) -> None:
    """Delete dead letters for good. They stay refunded."""
    done, _ = _act(letters.discard, Action.LETTERS_DISCARDED, ids, every, organization, where)
    print(f"Dead letters discarded: {done:,}.")


def _act(
    act: Callable[[SpoolFolder, list[int]], list[int]],
    action: Action,
    ids: tuple[str, ...],
    every: bool,
    organization: str | None,
    where: Where,
) -> tuple[int, int]:
    """Gives how many letters it was done to, and how many were chosen."""
    if bool(ids) == every:
        raise OperatorError("give either the ids that `tidegate spool list` shows, or --all")

    async def audited(plane: Plane) -> tuple[int, int]:
        with _folders(where) as folders:
            found = _letters(folders, organization)
            chosen = {_place(letter): letter for letter in (found if every else _named(found, ids))}
            done: Counter[tuple[str, str | None]] = Counter()
            for name, folder in folders.items():
                if numbers := [number for upstream, number in chosen if upstream == name]:
                    done.update(
                        (name, chosen[name, n].organization_id) for n in act(folder, numbers)
                    )
        async with plane.changing(Role.OPERATOR, None) as change:
            for (name, organization_id), batches in done.items():
                await change.audit(action, organization_id, name, batches=batches)
        return done.total(), len(chosen)

    return where.run(audited)


@contextmanager
def _folders(where: Where) -> Iterator[dict[str, SpoolFolder]]:
    data = DataFolder(where.settings())
    if not data.root.is_dir():
        raise OperatorError(f"there is no data folder at {data.root}. Give --data-dir or --config.")
    try:
        paths = sorted(data.spool.iterdir()) if data.spool.exists() else []
        yield {path.name: SpoolFolder(path) for path in paths if path.is_dir()}
    except OSError as error:
        raise data.unusable(error) from None


def _batches(folder: SpoolFolder) -> int:
    total = 0
    for path in folder.segments():
        try:
            with closing(SpoolFile(path)) as file:
                total += file.count()
        except TooNew:
            raise
        except SpoolError:
            # It may be gone by now. If it is damaged, that is for its worker to report.
            continue
    return total


def _letters(folders: dict[str, SpoolFolder], organization: str | None) -> list[DeadLetter]:
    found = (
        _describe(f"{name}/{number}", head)
        for name, folder in folders.items()
        for number, head in letters.heads(folder).items()
    )
    return [letter for letter in found if organization in (None, letter.organization_id)]


def _named(found: list[DeadLetter], ids: tuple[str, ...]) -> list[DeadLetter]:
    if unknown := set(ids) - {letter.id for letter in found}:
        raise OperatorError(f"there is no dead letter {min(unknown)!r}. See `tidegate spool list`.")
    return [letter for letter in found if letter.id in ids]


def _place(letter: DeadLetter) -> tuple[str, int]:
    name, _, number = letter.id.partition("/")
    return name, int(number)


def _describe(id: str, head: Head | None) -> DeadLetter:
    if head is None or (verdict := head.verdict) is None:
        return DeadLetter(id)
    return DeadLetter(
        id,
        verdict.code,
        datetime.fromtimestamp(head.time, UTC),
        head.organization_id,
        head.project_id,
        head.protocol,
        head.path,
        head.encoding,
        head.events,
        head.acknowledged - verdict.accepted if head.installation else 0,
        verdict.status,
        verdict.message,
    )
