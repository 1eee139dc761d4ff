"""Which rows of a long list a page shows."""

from typing import Annotated, Literal

from msgspec import Meta

from tidegate.control.shapes import Shape

Size = Literal[10, 25, 50, 100]


class Paging(Shape, frozen=True):
    page: Annotated[int, Meta(ge=1, le=1_000_000_000)] = 1
    size: Size = 25

    @property
    def offset(self) -> int:
        return (self.page - 1) * self.size
