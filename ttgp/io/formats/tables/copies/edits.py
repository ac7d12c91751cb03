"""The rows of a copy, told in terms of the input's. Whatever they do not name keeps its text."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

# A sign alone makes no formula of a telephone number or a reading such as -5 dBm.
_FORMULA = re.compile(r"[\s\"]*(?:[=＝]|[-+@＋－＠].*(?:\w\(|[|!]))", re.DOTALL)


class Cell(NamedTuple):
    """A cell of the input, by its line and its position in that, from zero."""

    line: int
    position: int


class New(NamedTuple):
    """A cell that the input does not have. It is quoted or styled as the cell that it is ``like``."""

    text: str
    kind: Literal["text", "number", "date"] = "text"
    like: Cell | None = None


Changes: TypeAlias = dict[int, Cell | New]


class Row(NamedTuple):
    """A copy of a line with some changes; or a row of those cells alone, which stands for that line or for none (0)."""

    line: int
    changes: Mapping[int, Cell | New]
    is_copy: bool = True


@dataclass(frozen=True)
class Edits:
    """The ``rows`` that take the place of the ``lines`` of data, and the changes to the other lines.

    A line that maps to None is left out. ``header`` is put above the data.
    """

    lines: Sequence[int]
    rows: Iterable[Row]
    others: Mapping[int, Row | None] = field(default_factory=dict)
    header: Row | None = None

    def applied_to(self, lines: Iterable[int]) -> Iterator[Row]:
        """Yield every row of the copy of a file with these lines. A comment among the data goes with the next row."""
        data, first = set(self.lines), min(self.lines)
        above: dict[int, list[Row]] = {}
        pending: list[Row] = []
        for line in lines:
            if line in data and pending:
                above[line], pending = pending, []
            elif line not in data and (row := self.others.get(line, Row(line, {}))) is not None:
                pending.append(row)
        yield from above.pop(first, ())
        yield from [self.header] if self.header else ()
        for row in self.rows:
            yield from above.pop(row.line, ())
            yield row
        yield from pending


def is_formula(text: str) -> bool:
    """Tell whether a spreadsheet that opens a text table would run a cell."""
    return bool(_FORMULA.match(text))
