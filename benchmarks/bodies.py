"""The bodies that `tidegate bench` sends."""

from tidegate.bench.bodies import FORMATS, lines

__all__ = ["FORMATS", "lines"]
