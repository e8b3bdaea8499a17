"""A table of results, which both the terminal and a page can show."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from rich.cells import cell_len

from service.system.text import printable

_NOTE_WIDTH = 100


@dataclass(frozen=True, slots=True)
class Table:
    """Cells are plain text. The first `text_columns` align left; the rest, numbers, align right."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    text_columns: int = 1

    def as_text(self) -> str:
        """No cell is ever cut or wrapped, so that a narrow terminal or a pipe loses no digit."""
        lines = [[printable(cell) for cell in row] for row in (self.columns, *self.rows)]
        widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        body = [
            "  ".join(
                _padded(cell, width, left=index < self.text_columns)
                for index, (cell, width) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in lines
        ]
        note = textwrap.wrap(printable(self.note), _NOTE_WIDTH, break_on_hyphens=False)
        return "\n".join([printable(self.title), "", *body, *([""] if note else []), *note, ""])


def _padded(cell: str, width: int, *, left: bool) -> str:
    """Pads the cell to `width` terminal columns. A Chinese character takes two columns."""
    padding = " " * (width - cell_len(cell))
    return cell + padding if left else padding + cell
