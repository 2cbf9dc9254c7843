"""A whole JSON document. Its tables are found by their shape, wherever they lie in it."""

import codecs
import gc
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, count, islice
from typing import Any

import numpy as np

from ...cells.datetimes import is_time
from ...cells.numbers import looks_like_number
from ...support.problems import NoBars
from ..decoding import LINE_LIMIT, utf8_blocks
from ..source import BLOCK
from ..table import Chunk, Preview, Table
from .json_lines import FIRST_LINES, Record, Shape, cell_text, decode_json, flattened, is_whole

SIZE_LIMIT, NESTING_LIMIT = 64 << 20, 20
# Bars fill the size limit first. Other JSON can be far denser, and slow to parse.
CONTAINER_LIMIT, VALUE_LIMIT = 2_000_000, 12_000_000
_TRIED_ITEMS = 10_000  # values among which a table, or a record's time, must turn up
_SMALLER = "split it, or write it as JSON Lines, a bar a line"
_CHUNK_RECORDS = 1 << 15
_OPENING = re.compile(r'\s*(\[\s*[\[{\]]|\{\s*["}])')
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
# The keys beside a table that say what it holds, without their numbers, case and punctuation.
_FACTS = {
    "symbol": ("symbol", "ticker", "instrument", "instrumentname", "pair", "fromsymbol"),
    "currency": ("tosymbol", "marketcode"),
    "coin": ("digitalcurrencycode",),
    "zone": ("timezone",),
}
Facts = dict[str, str]


def is_document(file: Preview) -> bool:
    if not _OPENING.match(file.head.decode(file.encoding or "utf-8", "replace")):
        return False
    blocks = utf8_blocks(file.source, file.encoding or "utf-8")
    start = b"".join(islice(blocks, LINE_LIMIT // BLOCK))
    lines = re.split(rb"[\r\n]\s*", start.strip(), maxsplit=FIRST_LINES)[:FIRST_LINES]
    # In a document, commas part the lines that are whole values.
    whole = [is_whole(line.decode(errors="replace")) for line in lines]
    return sum(whole) < 2 and not (whole[0] and len(lines) > 1)


def open_document(file: Preview) -> Iterator[Table]:
    document = parse_document(file)
    found = list(_tables(document, {}, count()))
    if not found:
        said = next(iter(document.values()), "") if isinstance(document, dict) else ""
        hint = f"; it says {cell_text(said)[:200]!r}" if said and isinstance(said, str) else ""
        raise NoBars(f"{file.source.name} has no table with times and prices in it{hint}")
    for records, facts in found:
        symbol = facts.get("symbol", facts.get("coin"))
        symbol = symbol and symbol + facts.get("currency", "")
        yield replace(
            _table(file, records), symbol=symbol, zone=facts.get("zone"), optional=len(found) > 1
        )


def _table(file: Preview, records: list[Record]) -> Table:
    shape = Shape(records)

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        for start in range(0, len(records), _CHUNK_RECORDS):
            some = records[start : start + _CHUNK_RECORDS]
            yield shape.chunk(list(enumerate(some, start + 1)), wanted)

    return Table(file.source, "JSON", shape.names, shape.sample, chunks, unit="record")


def parse_document(file: Preview) -> Any:
    name, content = file.source.name, bytearray()
    for block in utf8_blocks(file.source, file.encoding or "utf-8"):
        content += block
        if max(len(content), file.source.size) > SIZE_LIMIT:
            raise NoBars(
                f"{name} is one JSON document of over {SIZE_LIMIT >> 20} MiB, which is the limit: "
                f"{_SMALLER}"
            )
    depth, containers = _structure(content)
    if depth > NESTING_LIMIT:
        raise NoBars(
            f"{name} is JSON nested over {NESTING_LIMIT} deep, which is the limit: "
            "is this a table of bars?"
        )
    if containers > CONTAINER_LIMIT or content.count(b",") > VALUE_LIMIT:
        raise NoBars(
            f"{name} is one JSON document of over {CONTAINER_LIMIT:,} arrays and objects or "
            f"{VALUE_LIMIT:,} values, which is the limit: {_SMALLER}"
        )
    was_collecting = gc.isenabled()
    gc.disable()  # it would pass over all the new lists again and again
    try:
        return decode_json(content.removeprefix(codecs.BOM_UTF8).decode(errors="replace"))
    except json.JSONDecodeError as error:
        raise NoBars(
            f"{name} line {error.lineno}, column {error.colno}: the JSON is damaged or cut short "
            f"({error.msg})"
        ) from None
    finally:
        if was_collecting:
            gc.enable()


def _structure(content: bytearray) -> tuple[int, int]:
    """How deep the arrays and objects go, and how many they are."""
    unescaped = content.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    marks = marks[~np.logical_xor.accumulate(marks == ord('"')) & (marks != ord('"'))]
    steps = np.where((marks == ord("[")) | (marks == ord("{")), np.int8(1), np.int8(-1))
    return int(np.cumsum(steps, dtype=np.int32).max(initial=0)), len(steps) // 2


def _tables(
    value: Any, facts: Facts, misses: Iterator[int]
) -> Iterator[tuple[list[Record], Facts]]:
    if isinstance(value, list) and value:
        first = next((item for item in value if item), None)
        inner = list(_tables(first, facts, misses)) if _has_rows(first) else []
        if inner:
            yield from inner
            for item in value[value.index(first) + 1 :]:
                yield from _tables(item, facts, misses)
        elif isinstance(first, dict | list) and (records := _timed(with_header(value))):
            yield records, facts
    elif isinstance(value, dict) and value:
        facts = facts | _facts(value)
        if records := _timed(_by_time(value) or split_records(value) or _by_column(value)):
            yield records, facts
            return
        below = {}
        for key, item in value.items():
            if tables := list(_tables(item, facts, misses)):
                below[key] = tables
            elif not below and next(misses) > _TRIED_ITEMS:
                return
        if "prices" in below:  # the others are fields, such as market values, and not symbols
            below = {"prices": below["prices"]}
        for key, tables in below.items():
            is_symbol = len(below) > 1 or (key == key.upper() and "symbol" not in facts)
            is_symbol = is_symbol and not is_time(key)
            for records, own in tables:
                is_named = own.get("symbol") != facts.get("symbol")
                yield records, own | {"symbol": key} if is_symbol and not is_named else own


def _has_rows(item: Any) -> bool:
    """Whether an array's item holds a table, and is not just a row with a list or two in it."""
    if isinstance(item, dict):
        return any(isinstance(value, dict | list) for value in item.values())
    return isinstance(item, list) and isinstance(item[0], dict | list)


def _timed(records: list[Any]) -> list[Record]:
    """`records`, if the first of them have times in them."""
    for record in records[:FIRST_LINES]:
        cells = flattened(dict(record)).values() if isinstance(record, dict) else record
        if isinstance(record, dict | list) and any(map(is_time, islice(cells, _TRIED_ITEMS))):
            return list(map(flattened, records))
    return []


def with_header(rows: list[Any]) -> list[Any]:
    head = rows[0]
    is_header = isinstance(head, list) and all(
        isinstance(cell, str) and not looks_like_number(cell) and not is_time(cell) for cell in head
    )
    return _named(head, rows[1:]) if is_header and head else rows


def _named(names: list[Any], rows: list[Any]) -> list[Any]:
    keys = [cell_text(name) for name in names]
    return [
        dict(zip(keys, row, strict=True))
        if isinstance(row, list) and len(row) == len(keys)
        else None
        for row in rows
    ]


def _by_time(value: dict[str, Any]) -> list[Any]:
    """`{time: bar}`, where a bar is an object, an array, a price, or bars by symbol."""
    first = next(iter(value.values()))
    if not all(map(is_time, islice(value, 3))) or (
        first and isinstance(first, list) and _has_rows(first)
    ):
        return []
    if isinstance(first, list):
        return [[time, *bar] if isinstance(bar, list) else None for time, bar in value.items()]
    if isinstance(first, dict) and all(isinstance(bar, dict) for bar in first.values()):
        return [
            {"timestamp": time, "symbol": symbol} | bar if isinstance(bar, dict) else None
            for time, bars in value.items()
            for symbol, bar in (bars if isinstance(bars, dict) else {"": None}).items()
        ]
    return [
        {"timestamp": time} | (bar if isinstance(bar, dict) else {"close": bar})
        for time, bar in value.items()
    ]


def split_records(value: dict[str, Any]) -> list[Any]:
    """`{columns: names, data: rows}`, to which pandas adds `index`."""
    names, rows, index = value.get("columns"), value.get("data"), value.get("index")
    if not isinstance(names, list) or not isinstance(rows, list):
        return []
    records = _named(names, rows)
    if isinstance(index, list) and len(index) == len(rows):
        return [
            record and {"index": at} | record for at, record in zip(index, records, strict=True)
        ]
    return records


def _by_column(value: dict[str, Any]) -> list[Any]:
    """`{name: cells}`. The cells are an array, or an object keyed by time or by row number."""
    some = list(islice(value.values(), _TRIED_ITEMS))
    if all(isinstance(cells, dict) and _are_cells(cells.values()) for cells in some):
        keys = islice(chain.from_iterable(some), 3)
        if not all(key.isdigit() or is_time(key) for key in keys):
            return []
        rows: dict[str, dict[str, Any]] = {}
        for name, cells in value.items():
            for key, cell in cells.items() if isinstance(cells, dict) else ():
                rows.setdefault(key, {"index": key})[name] = cell
        return list(rows.values())
    times = [c for c in some if isinstance(c, list) and c and is_time(c[0])]
    if not times:
        return []
    columns = dict(_arrays(value, len(times[0])))
    if len(columns) < 2 or all(is_time(cells[0]) for cells in columns.values()):
        return []
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _are_cells(cells: Any) -> bool:
    return not any(isinstance(cell, dict | list) for cell in islice(cells, 3))


def _arrays(value: dict[str, Any], length: int) -> Iterator[tuple[str, list[Any]]]:
    for key, item in value.items():
        if isinstance(item, list) and len(item) == length and _are_cells(item):
            yield key, item
        elif isinstance(
            inner := item[0] if isinstance(item, list) and len(item) == 1 else item, dict
        ):
            yield from _arrays(inner, length)


def _facts(value: dict[str, Any]) -> Facts:
    found: Facts = {}
    for key, item in islice(value.items(), 100):
        plain = re.sub(r"[^a-z]", "", key.lower())
        if isinstance(item, dict) and plain.startswith("meta"):
            found |= _facts(item)
        elif isinstance(item, str) and item:
            found |= {fact: cell_text(item) for fact, keys in _FACTS.items() if plain in keys}
    return found
