"""Positions in JSON. Unlike bars they need have no time, so a table is known by its names."""

from collections.abc import Iterator, Sequence
from datetime import date
from itertools import chain, repeat
from typing import Any

import numpy as np
import pyarrow as pa

from stalewatch.core.errors import StalewatchError

from ..unpack.decoding import line_blocks
from ..unpack.formats.json_document import split_records, with_header
from ..unpack.formats.json_lines import cell_text, flattened, records_in
from ..unpack.source import Source
from .cells import Cells
from .columns import is_header
from .times import is_time_name

_KEY_LIMIT = 1000
_NOTHING_HELD = ["symbol", "quantity"]


def record_cells(
    records: Sequence[Any], lines: Sequence[int] | None = None, unit: str = "record"
) -> Cells:
    numbers = np.arange(len(records)) + 1 if lines is None else np.array(lines)
    flat = []
    for at, record in enumerate(records):
        if not isinstance(record, dict):
            raise StalewatchError(
                f'{unit} {numbers[at]} is not a whole position; write {{"symbol": "A", '
                '"quantity": 10}'
            )
        flat.append(flattened(dict(record)) if dict in map(type, record.values()) else record)
    # Every record's keys count: a side or a multiplier may come late.
    keys = list(dict.fromkeys(chain.from_iterable(flat))) if flat else _NOTHING_HELD
    if len(keys) > _KEY_LIMIT:
        raise StalewatchError(f"it has over {_KEY_LIMIT:,} fields; is it a table of positions?")
    columns = [pa.array([_text(record.get(key)) for record in flat], pa.string()) for key in keys]
    return Cells([_text(key).strip() for key in keys], columns, numbers, unit)


def line_cells(source: Source) -> Cells:
    lines: list[int] = []
    records: list[Any] = []
    for first, block in line_blocks(source, "utf-8"):
        for number, line in enumerate(block.decode().split("\n"), first):
            if line.strip():
                found = records_in(line) or [None]
                records += found
                lines += repeat(number, len(found))
    named = with_header(records)
    return record_cells(named, lines[len(lines) - len(named) :], "line")


def document_cells(value: Any) -> Iterator[Cells]:
    if value in ([], {"positions": []}):
        yield record_cells([])
    else:
        yield from map(record_cells, _tables(value, {}))


def _tables(value: Any, shared: dict[str, Any]) -> Iterator[list[Any]]:
    """`shared` is the book and the time, where they stand beside a table and not in it."""
    if not value or not isinstance(value, dict | list):
        return
    rows = with_header(value) if isinstance(value, list) else _rows_of(value)
    first = next((row for row in rows if isinstance(row, dict)), {})
    if is_header(list(map(_text, flattened(dict(first))))):
        yield [shared | row if shared and isinstance(row, dict) else row for row in rows]
    elif isinstance(value, dict):
        beside = {key: item for key, item in value.items() if isinstance(item, str)}
        beside = {k: item for k, item in beside.items() if k.lower() == "book" or is_time_name(k)}
        for item in value.values():
            yield from _tables(item, shared | beside)
    else:  # such as a list of books, each with its positions
        parts = [list(_tables(item, shared)) for item in value]
        tables = list(chain.from_iterable(parts))
        books = [row for table in tables for row in table[:1] if isinstance(row, dict)]
        if tables and all("book" in map(str.lower, row) for row in books):
            yield list(chain.from_iterable(tables))
        else:
            yield from tables


def _rows_of(value: dict[str, Any]) -> list[Any]:
    """The shapes in which pandas writes a table, and a lone position."""
    if rows := split_records(value):
        return rows
    items = list(value.values())
    if all(isinstance(item, dict) for item in items):
        if not is_header(list(value)):
            return items if all(map(str.isdigit, value)) else []
        index = dict.fromkeys(chain.from_iterable(items))
        return [{name: cells.get(row) for name, cells in value.items()} for row in index]
    if not is_header(list(value)):
        return []
    arrays = {name: cells for name, cells in value.items() if isinstance(cells, list)}
    if not is_header(list(arrays)):
        return [] if any(isinstance(c, dict) for a in arrays.values() for c in a) else [value]
    if len(set(map(len, arrays.values()))) > 1:
        raise StalewatchError("its arrays differ in length; give each a cell for every position")
    across = zip(*arrays.values(), strict=True)
    return [value | dict(zip(arrays, row, strict=True)) for row in across]


def _text(value: Any) -> str:
    if isinstance(value, str) and value.isascii():
        return value
    is_plain = isinstance(value, int | float | date) and not isinstance(value, bool)
    return str(value) if is_plain else cell_text(value)
