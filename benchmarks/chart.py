"""Draws docs/performance.svg from the table of CPU in docs/performance.md."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Final, NamedTuple

PAGE: Final = Path(__file__).parent.parent / "docs" / "performance.md"
CHART: Final = PAGE.with_suffix(".svg")

_NUMBER: Final = r"([\d,.]+)"
_ROW: Final = re.compile(
    rf"^\| ([\w-]+) \| {_NUMBER} \| [\d,]+ \| {_NUMBER} \| {_NUMBER}"
    rf" \| {_NUMBER} \({_NUMBER}-{_NUMBER}\)",
    re.MULTILINE,
)
_WIDTH, _LEFT, _RIGHT, _TOP, _STEP = 760, 170, 700, 78, 24
_STYLE: Final = """
text { font: 13px system-ui, sans-serif; fill: #1c2733 }
.title { font-weight: 600; font-size: 15px }
.grid { stroke: #dde3e9 } .mark { stroke: #1c2733; stroke-width: 1.5 }
.ours { fill: #5aa9d6 } .floor { fill: #8793a0 }"""


class Case(NamedTuple):
    """Each figure is a ratio to vmauth."""

    label: str
    nginx: float
    median: float
    least: float
    most: float


def cases(page: str) -> Iterator[Case]:
    for name, records, *cells in _ROW.findall(page):
        vmauth, nginx, *ratios = (float(cell.replace(",", "")) for cell in cells)
        yield Case(f"{name} × {records}", nginx / vmauth, *ratios)  # noqa: RUF001


def _text(x: float, y: float, words: str, anchor: str = "start", kind: str = "label") -> str:
    return f'<text class="{kind}" x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{words}</text>'


def _line(kind: str, x1: float, y1: float, x2: float, y2: float) -> str:
    return f'<path class="{kind}" d="M{x1:.0f} {y1:.0f}L{x2:.0f} {y2:.0f}"/>'


def _bar(kind: str, left: float, right: float, y: float, height: int) -> str:
    size = f'width="{right - left:.0f}" height="{height}"'
    return f'<rect class="{kind}" x="{left:.0f}" y="{y:.0f}" {size}/>'


def draw(page: str) -> str:
    rows = list(cases(page))
    if not rows:
        raise SystemExit(f"{PAGE.name} has no table of CPU to draw")
    halves, bottom = math.ceil(2 * max(row.most for row in rows)), _TOP + _STEP * len(rows)

    def x(ratio: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * ratio * 2 / halves

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {bottom + 32}">',
        f'<style>{_STYLE}</style><rect width="100%" height="100%" fill="#fff"/>',
        _text(16, 26, "CPU per request, as a ratio to vmauth. Less is better", kind="title"),
        _bar("ours", 16, 30, 38, 12) + _text(36, 49, "Tidegate: median, and range of the rounds"),
        _bar("floor", 340, 354, 42, 4) + _text(360, 49, "nginx"),
        _text(x(1), _TOP - 8, "vmauth", "middle"),
    ]
    for ratio in (half / 2 for half in range(halves + 1)):
        parts.append(_line("grid", x(ratio), _TOP, x(ratio), bottom))
        parts.append(_text(x(ratio), bottom + 18, f"{ratio:g}", "middle"))
    for n, row in enumerate(rows):
        y = _TOP + _STEP * n + 2
        parts += [
            _text(_LEFT - 10, y + 13, row.label, "end"),
            _bar("ours", _LEFT, x(row.median), y, 13)
            + _bar("floor", _LEFT, x(row.nginx), y + 14, 4),
            _line("mark", x(row.least), y + 6, x(row.most), y + 6),
            _text(_WIDTH - 16, y + 13, f"{row.median:.2f}", "end"),
        ]
    return "\n".join([*parts, _line("mark", x(1), _TOP - 4, x(1), bottom), "</svg>\n"])


if __name__ == "__main__":
    CHART.write_text(draw(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
