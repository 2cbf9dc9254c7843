"""Text with commas, or another separator, between its cells."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from stalewatch.core.errors import StalewatchError

from ..decoding import line_blocks
from ..source import Source
from ..table import Chunk, Header, Preview, Table

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_COLUMN_LIMIT = 200_000  # four for each of the most symbols that a run may have
_CELL_LINES = 10  # a quote left open for longer is a stray one
CODE_PAGES = ("cp1252", "gbk", "cp1251", "cp932", "cp949", "cp1250")


def split_rows(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's last line, and its cells. A quoted cell may run over any number of lines."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader)


def split_line(line: str, separator: str) -> list[str]:
    if '"' in line:
        with suppress(csv.Error):
            return next(split_rows([line], separator))[1]
    return line.split(separator)


def open_delimited(file: Preview) -> Iterator[Table]:
    source = file.source
    if any(line.count(mark) > _COLUMN_LIMIT for line in file.lines for mark in SEPARATORS):
        raise StalewatchError(
            f"{source.name} has over {_COLUMN_LIMIT:,} columns, which is the limit"
        )
    encoding, header = file.encoding or "utf-8", file.find_header(file.lines)
    if not file.encoding and not header.names_a_price and "\ufffd" in "".join(header.names):
        # A code page under which the header turns into known names is the file's code page.
        for page in CODE_PAGES:
            if (other := file.find_header(file.lines_in(page))).names_a_price:
                encoding, header = page, other
                break
    rows = [row for row in header.rows if any(row)]
    widths = [len(row) for row in rows] or [0]
    width = len(header.names) or max(widths, key=widths.count)
    sample = [row[:width] for row in rows if len(row) >= width]
    kind = f"text with {SEPARATORS[header.separator]}"
    kind += "" if encoding == "utf-8" else f", {encoding}"
    chunks = partial(_delimited_chunks, source, encoding, header, width)
    yield Table(source, kind, header.names, sample, chunks, header.separator)


def _delimited_chunks(
    source: Source, encoding: str, header: Header, width: int, wanted: Sequence[int]
) -> Iterator[Chunk]:
    names = [str(column) for column in range(width)]
    include = [names[column] for column in wanted]
    parse = arrow_csv.ParseOptions(delimiter=header.separator, ignore_empty_lines=False)
    convert = arrow_csv.ConvertOptions(
        column_types=dict.fromkeys(include, pa.string()), include_columns=include
    )
    for line, block in line_blocks(source, encoding):
        if line <= header.skip:
            *above, block = block.split(b"\n", header.skip - line + 1)
            line += len(above)
        if not block.strip():
            continue
        count = block.count(b"\n")
        read = arrow_csv.ReadOptions(use_threads=False, column_names=names, block_size=len(block))
        try:
            table = arrow_csv.read_csv(pa.BufferReader(block), read, parse, convert)
        except pa.ArrowInvalid:
            table = None
        # Arrow takes a quote after a space for text, and lets a stray one swallow lines.
        odd_quotes = b'"' in block and (
            block.count(b'"') % 2 or f'{header.separator} "'.encode() in block
        )
        if table is None or len(table) != count or odd_quotes:
            yield _line_by_line(block, line, header.separator, width, wanted)
        else:
            columns = (column.combine_chunks() for column in table.columns)
            yield Chunk(dict(zip(wanted, columns, strict=True)), np.arange(line, line + count))


def _line_by_line(
    block: bytes, first: int, separator: str, width: int, wanted: Sequence[int]
) -> Chunk:
    """The slow way, for a block with an irregular line in it."""
    rows, numbers, broken = [], [], []
    lines, taken = block.decode(errors="replace").split("\n"), -1
    for index, line in enumerate(lines):
        if index <= taken or not line:
            continue
        cells = split_line(line, separator)
        if line.count('"') % 2:  # a quoted cell may go on, over lines that are no rows themselves
            for end in range(index + 1, min(index + _CELL_LINES, len(lines))):
                if lines[end].count('"') % 2:
                    joined = split_line("\n".join(lines[index : end + 1]), separator)
                    if len(joined) == width and lines[end].split('"')[0].count(separator) == 0:
                        cells, taken = joined, end
                    break
                if lines[end].count(separator) >= width - 1:
                    break
        if len(cells) == width or (len(cells) > width and not "".join(cells[width:]).strip()):
            rows.append(cells)
            numbers.append(first + index)
        elif "".join(cells).strip():
            broken.append((first + index, f"{len(cells)} fields where {width} are expected"))
    columns = {column: pa.array([row[column] for row in rows], pa.string()) for column in wanted}
    return Chunk(columns, np.array(numbers, dtype=np.int64), broken)
