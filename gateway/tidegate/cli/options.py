"""Arguments that several commands take: amounts, and NAME=AMOUNT pairs."""

from typing import Annotated

from cyclopts import Parameter

from tidegate.control.shapes import Invalid
from tidegate.quantities import parse_quantity

# With a leading hyphen allowed, -5 is refused as a negative amount and not as an unknown flag.
Amount = Annotated[str, Parameter(allow_leading_hyphen=True)]
OptionalAmount = Annotated[str | None, Parameter(allow_leading_hyphen=True)]
Pairs = Annotated[list[str] | None, Parameter(negative="")]


def quantity(name: str, text: str, *, in_bytes: bool) -> int:
    """Such as 50GB or 10M. An error starts with `name`."""
    try:
        return parse_quantity(text, in_bytes=in_bytes)
    except ValueError as error:
        raise Invalid(f"{name}: {error}") from None


def pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for pair in given or ():
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not equals or name in found:
            raise Invalid(f"--{flag}: Expected NAME=AMOUNT, each name once, not {pair!r}")
        found[name] = value
    return found
