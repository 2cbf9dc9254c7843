"""JSON Lines: on each line an object, an array of cells, or an array of either."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ...support.problems import NoBars
from ..decoding import line_blocks
from ..table import SAMPLE_ROWS, Chunk, Preview, Table

Record = dict[str, Any] | list[Any]

FIRST_LINES = 5  # in which records must begin, since a log may open with a banner
_NAMING_RECORDS = 2000  # whose keys become the columns
decode_json = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode
"""Numbers stay as they are written."""


def is_whole(line: str) -> bool:
    line = line.strip()
    return line[:1] + line[-1:] in ("{}", "[]")


def is_json_lines(file: Preview) -> bool:
    return any(
        is_whole(x) and (x.strip()[0] == "{" or records_in(x)) for x in file.lines[:FIRST_LINES]
    )


def open_json_lines(file: Preview) -> Iterator[Table]:
    source, encoding = file.source, file.encoding or "utf-8"
    _, block = next(line_blocks(source, encoding))
    lines = block.decode(errors="replace").split("\n")[:_NAMING_RECORDS]
    first = [record for line in lines for record in records_in(line) or () if record]
    if not first:
        raise NoBars(f"{source.name} has no line that is a JSON object or array")
    shape = Shape(first)

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        for first, block in line_blocks(source, encoding):
            lines = enumerate(block.decode(errors="replace").split("\n"), first)
            found = [
                (n, r) for n, line in lines if line.strip() for r in records_in(line) or [None]
            ]
            yield shape.chunk(found, wanted)

    yield Table(source, "JSON Lines", shape.names, shape.sample, chunks)


class Shape:
    """The columns of some records: their keys or, where they are arrays, their positions."""

    def __init__(self, records: Sequence[Record]) -> None:
        first = records[:_NAMING_RECORDS]
        objects = [record for record in first if isinstance(record, dict)]
        self._keys = list(dict.fromkeys(key for record in objects for key in record))
        self._width = 0
        if 2 * len(objects) < len(first):
            widths = [len(record) for record in first[:SAMPLE_ROWS] if isinstance(record, list)]
            self._keys, self._width = [], max(widths, key=widths.count, default=0)
        self.names = [cell_text(key) for key in self._keys]
        # Messages such as a subscription's receipt may come before the first bar.
        fullest = sorted(filter(self._fits, first), key=len, reverse=True)[:SAMPLE_ROWS]
        columns = [self._cells(fullest, n) for n in range(self._width or len(self._keys))]
        self.sample = [list(row) for row in zip(*columns, strict=True)]

    def chunk(self, numbered: Sequence[tuple[int, Any]], wanted: Sequence[int]) -> Chunk:
        good = [pair for pair in numbered if self._fits(pair[1])]
        what = f"not a JSON array of {self._width}" if self._width else "not a JSON object"
        broken = [(number, what) for number, record in numbered if not self._fits(record)]
        records = [record for _, record in good]
        columns = {column: pa.array(self._cells(records, column), "string") for column in wanted}
        return Chunk(columns, np.array([number for number, _ in good], dtype=np.int64), broken)

    def _fits(self, record: Any) -> bool:
        if self._width:
            return isinstance(record, list) and len(record) == self._width
        return isinstance(record, dict)

    def _cells(self, records: Sequence[Any], column: int) -> list[str]:
        if self._width:
            return [cell_text(record[column]) for record in records]
        return [cell_text(record.get(self._keys[column])) for record in records]


def flattened(record: Any) -> Any:
    """An object's fields, with those of the objects in it."""
    if isinstance(record, dict):
        for key in [key for key, value in record.items() if isinstance(value, dict)]:
            inner = record.pop(key)
            if key in ("bid", "ask"):  # the two have the same fields
                inner = {f"{key} {name}": value for name, value in inner.items()}
            record = inner | record
    return record


def cell_text(value: Any) -> str:
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="backslashreplace").decode()
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else f"<{type(value).__name__}>"


def records_in(line: str) -> list[Any] | None:
    try:
        value = decode_json(line)
    except (ValueError, RecursionError):
        return None
    if isinstance(value, dict):
        return [flattened(value) if line.count("{") > 1 else value]
    if not isinstance(value, list) or not value:
        return None
    return list(map(flattened, value)) if isinstance(value[0], dict | list) else [value]
