"""A table of positions in memory, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from stalewatch.core.errors import StalewatchError
from stalewatch.core.state import Array

from ..support.arrays import as_text


@dataclass(frozen=True)
class Cells:
    header: list[str]
    columns: list[pa.Array]
    lines: Array
    unit: str = "line"
    """What `lines` counts."""
    separator: str = ","
    lenient: bool = False
    """Text with `symbol` or `ticker`, and a weight or value. Such a file needs no other column,
    so one that is unclear is passed over where another file would be refused."""
    is_sheet: bool = False
    notes: list[str] = field(default_factory=list)
    _distinct: dict[int, tuple[list[str], Array]] = field(default_factory=dict)

    def distinct(self, column: int) -> tuple[list[str], Array]:
        """The column's texts in the order that they first appear, and which one each row has."""
        if column not in self._distinct:
            encoded = as_text(self.columns[column]).dictionary_encode()
            index = encoded.indices.to_numpy().astype(np.int64)
            self._distinct[column] = encoded.dictionary.to_pylist(), index
        return self._distinct[column]

    def text(self, column: int, row: int) -> str:
        return str(as_text(self.columns[column][row : row + 1])[0].as_py())

    def refuse(self, rows: Array, say: str | Callable[[int], str]) -> None:
        """Raise for the first of `rows`, a mask. `say` gives what follows its place."""
        for row in np.flatnonzero(rows)[:1].tolist():
            raise StalewatchError(
                f"{self.unit} {self.lines[row]}{say if isinstance(say, str) else say(row)}"
            )

    def doubt(self, what: str, fix: str) -> None:
        if not self.lenient:
            raise StalewatchError(f"{what}; {fix}")
        self.notes.append(f"{what}; {fix}")


def differs_within(groups: Array, values: Array) -> Array:
    """The rows whose value is not that of their group's first row."""
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    return np.asarray(values != values[first][group])
