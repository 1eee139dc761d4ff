"""Tables for people, JSON for programs."""

import sys
from collections.abc import Iterable, Sequence
from datetime import datetime

import msgspec

from tidegate.control.export import Csv
from tidegate.quantities import format_bytes


def print_json(content: object) -> None:
    sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(content)) + b"\n")
    sys.stdout.flush()


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A column whose name starts with ">" is aligned right. No cell is ever cut short."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False, header_style="bold")
    for name in columns:
        table.add_column(name.lstrip(">"), justify="right" if name[0] == ">" else "left")
    for row in rows:
        table.add_row(*(Text(_cell(value)) for value in row))
    if table.row_count:
        Console(width=10_000).print(table)
    else:
        print("Nothing to show.")


async def print_csv(table: Csv) -> None:
    async for chunk in table.chunks():
        sys.stdout.buffer.write(chunk)
    sys.stdout.flush()


def amount(value: int, *, in_bytes: bool) -> str:
    return format_bytes(value) if in_bytes else f"{value:,}"


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M:%S}Z"
    if isinstance(value, int):
        return f"{value:,}"
    # Service names and user agents come from outside, and must not drive the terminal.
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))
