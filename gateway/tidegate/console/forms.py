"""What was typed into a form, and what is wrong with it, field by field."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Final, TypeVar

from tidegate.control import shapes
from tidegate.control.shapes import ById, Invalid
from tidegate.quantities import parse_quantity

T = TypeVar("T")

# The name of an error that belongs to no one field.
WHOLE: Final = ""

_REWORDED: Final = (
    (r"Expected int\b[^,]*, got str", "Expected a whole number"),
    (r"Expected int <= \d{16,}", "This is too large"),
    (r"Expected int <= (\d+)", r"Expected at most \1"),
    (r"Expected int >= (\d+)", r"Expected at least \1"),
    (r"Expected str of length <= (\d+)", r"Expected at most \1 characters"),
    (r"not after `?(to|before)`?$", "not after the end of the range"),
    (r"Invalid enum value .*", "Choose one of the list"),
)


class Unfinished(Exception):
    """The form's errors are noted in it."""


class Form:
    """Its name is that of its action and then, after a colon, what it acts on, if anything."""

    def __init__(self, name: str, values: Mapping[str, str] | None = None) -> None:
        self.name = name
        self.action, _, self.subject = name.partition(":")
        self.sent = values is not None
        self.values = dict(values or {})
        self.errors: dict[str, str] = {}

    def __getitem__(self, field: str) -> str:
        return self.values.get(field, "").strip()

    @property
    def id(self) -> str:
        """Of what it acts on."""
        return shapes.parse({"id": self.subject}, ById).id

    def changed(self, field: str) -> bool:
        """Against what the page showed, so that nobody undoes another's change unawares."""
        shown = self.values.get(f"was:{field}")
        return shown is not None and shown.strip() != self[field]

    def parse(self, kind: type[T], *fields: str, **more: object) -> T:
        """Fields that were left empty are left out."""
        given = {field: self[field] for field in fields if self[field]}
        return shapes.parse(given | more, kind, from_text=True)

    def quantity(self, field: str, *, in_bytes: bool) -> int | None:
        try:
            return parse_quantity(self[field], in_bytes=in_bytes) if self[field] else None
        except ValueError as error:
            raise Invalid(f"{field}: {error}") from None

    def refuse(self, message: str, otherwise: str = WHOLE) -> None:
        """Notes the message at the field that it names, or else at `otherwise`."""
        place, _, problem = message.partition(": ")
        if missing := re.match(r"Missing required field (\w+)", message):
            place, problem = missing[1], "Fill this in"
        names = (place, place.partition("[")[0], place.partition(".")[2])
        field = next((name for name in names if name and name in self.values), None)
        if field is None and re.fullmatch(r"[\w.\[\]]+", place) and otherwise:
            field = otherwise
        text = problem if field and problem else message
        for pattern, better in _REWORDED:
            text = re.sub(pattern, better, text)
        self.errors[field or otherwise] = text[:1].upper() + text[1:].replace("`", "")

    @contextmanager
    def checking(self, field: str) -> Iterator[None]:
        """Goes on after an error, so that all are shown at once. `require_valid` must follow."""
        try:
            yield
        except Invalid as error:
            self.refuse(str(error), field)

    @contextmanager
    def noting(self) -> Iterator[None]:
        """For filters: an error ends the block, and the page is shown without its results."""
        with self.checking(WHOLE):
            yield

    def require_valid(self) -> None:
        if self.errors:
            raise Unfinished
