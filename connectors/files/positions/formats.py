"""Finds the one table of positions in a file, with the unpacking that bars have."""

import csv
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stalewatch.core.errors import StalewatchError

from ..layout.header import find_header
from ..small_table import Row, TextTable, decoded, find_table, in_memory, is_comment, unpacked
from ..support.problems import NoBars
from ..unpack.formats.columnar import FEATHER, PARQUET, open_columnar, open_frame
from ..unpack.formats.delimited import CODE_PAGES
from ..unpack.formats.json_document import is_document, parse_document
from ..unpack.formats.json_lines import is_json_lines
from ..unpack.formats.workbook import is_workbook, sheets_of
from ..unpack.frames import arrow_table
from ..unpack.paths import zip_members
from ..unpack.source import Frame, Source
from ..unpack.table import Preview, Table
from .cells import Cells
from .columns import NO_HEADER, is_header, is_plain_header
from .records import document_cells, line_cells

SIZE_LIMIT = 256 << 20  # bytes: some millions of rows
_CHUNK_ROWS = 500  # so few that the garbage collector never walks them
_TITLE = re.compile(r"\s*[^\r\n]*[\]}] *[\r\n]\s*[^\s\[\]{},]")  # no JSON goes on like this
_STREAM_END = b"\xff\xff\xff\xff\0\0\0\0"
_END = "\0"  # a line after the last, which only an open quote can swallow


def file_cells(data: bytes, encoding: str | None) -> Cells:
    source = in_memory(data)
    with source.reading():
        found = list(islice(_tables(source, encoding, may_be_zip=True), 2))
    if not found:
        raise StalewatchError(NO_HEADER)
    if len(found) > 1:
        raise StalewatchError(
            "it holds several tables of positions; keep one, with a book column to part its rows"
        )
    return found[0]


def frame_cells(frame: Any) -> Cells:
    table = arrow_table(frame, "it")
    return _typed_cells(open_frame(Frame("it", Path(), table)), lambda: table.schema)


def _tables(packed: Source, encoding: str | None, may_be_zip: bool) -> Iterator[Cells]:
    content = unpacked(packed, SIZE_LIMIT)
    source = in_memory(content)
    file = Preview(source, content[:4096], None, lambda lines: find_header(lines, ()))
    is_binary = b"\0" in content
    if is_binary and is_workbook(file):
        with sheets_of(source) as sheets:
            for sheet in sheets.values():
                if table := find_table(decoded(unpacked(sheet, SIZE_LIMIT)), is_header):
                    yield replace(_text_cells(table, "row"), is_sheet=True)
    elif is_binary and content.startswith((PARQUET, *FEATHER)):
        # Arrow would read a stream that is cut between two batches as a shorter one.
        if content.startswith(_STREAM_END[:4]) and not content.endswith(_STREAM_END):
            raise EOFError("the stream has no end mark")
        yield _typed_cells(open_columnar(file), partial(_schema, content))
    elif is_binary and may_be_zip and content.startswith(b"PK"):
        with zipfile.ZipFile(source.opener()) as archive:
            for member in zip_members("it", Path(), len(content), lambda: archive):
                yield from _tables(member, encoding, may_be_zip=False)
    else:
        yield from _text_tables(content, encoding, file)


def _text_tables(content: bytes, encoding: str | None, file: Preview) -> Iterator[Cells]:
    text = decoded(content, encoding)
    if text[:4096].lstrip().startswith(("[", "{")) and not _TITLE.match(text[:4096]):
        plain = text.encode()
        file = replace(file, source=in_memory(plain), head=plain[:4096])
        if is_document(file):
            yield from document_cells(parse_document(file))
            return
        if is_json_lines(file):
            yield line_cells(file.source)
            return
    text += f"\n{_END}"
    if table := find_table(text, is_plain_header):
        yield _text_cells(table, lenient=True, ends=True)
    elif table := find_table(text, is_header):
        yield _text_cells(table, ends=True)
    elif "\ufffd" in text and not encoding:
        # As for bars, a code page under which the header turns into known names is the file's.
        for page in CODE_PAGES:
            if table := find_table(f"{decoded(content, page)}\n{_END}", is_header):
                yield _text_cells(table, ends=True)
                return


def _text_cells(
    table: TextTable, unit: str = "line", *, lenient: bool = False, ends: bool = False
) -> Cells:
    """`ends` says that the text's last line is `_END`."""
    header, comments = table.header, []
    width = max(at for at, title in enumerate(header) if title) + 1
    is_quote_open = ends

    def full_rows() -> Iterator[Row]:
        nonlocal is_quote_open
        for line, cells in table.rows:
            if ends and cells[-1].endswith(_END):
                is_quote_open = cells != [_END]
                line, cells[-1] = line - 1, cells[-1][:-1].strip()
                if not any(cells):
                    continue
            if is_comment(cells):
                comments.extend([line] * (len(cells) >= width))
            elif any(cells[width:]):
                raise StalewatchError(
                    f"{unit} {line} has more cells than the header; "
                    "quote a number that holds a comma"
                )
            else:
                yield line, cells + [""] * (width - len(cells))

    rows, lines = full_rows(), []
    parts: list[list[pa.Array]] = [[] for _ in range(width)]
    try:
        while chunk := list(islice(rows, _CHUNK_ROWS)):
            lines += [line for line, _ in chunk]
            for part, column in zip(parts, zip(*(c for _, c in chunk), strict=False), strict=False):
                part.append(pa.array(column, pa.string()))
    except csv.Error:
        raise StalewatchError(
            f"a cell below {unit} {max(lines, default=1)} has no end; close its quote"
        ) from None
    found = Cells(header[:width], _joined(parts), np.array(lines), unit, table.separator, lenient)
    if is_quote_open:
        above = lines[-2] if len(lines) > 1 else 1
        found.doubt(f"a quote below line {above} takes in the rest of the file", "close it")
    if comments and not lenient:
        found.notes.append(
            f"rows that start with # are comments: {len(comments):,}, from {unit} {comments[0]}"
        )
    return found


def _schema(content: bytes) -> pa.Schema:
    if content.startswith(PARQUET):
        return pq.read_schema(pa.BufferReader(content))
    is_stream = content.startswith(_STREAM_END[:4])
    return (pa.ipc.open_stream if is_stream else pa.ipc.open_file)(content).schema


def _typed_cells(tables: Iterator[Table], schema: Callable[[], pa.Schema]) -> Cells:
    try:
        [table] = tables
    except NoBars:  # no rows, which is a flat book
        names = schema().names
        return Cells(names, _joined([] for _ in names), np.arange(0), "row")
    nested = ("<list", "<large_list", "<fixed_size", "<struct", "<map")
    wanted = [at for at, text in enumerate(table.sample[0]) if not text.startswith(nested)]
    chunks = list(table.chunks(wanted))
    columns = _joined([chunk.columns[at] for chunk in chunks] for at in wanted)
    rows = np.arange(sum(len(chunk.lines) for chunk in chunks)) + 1
    return Cells([table.names[at] for at in wanted], columns, rows, "row")


def _joined(parts: Iterable[list[pa.Array]]) -> list[pa.Array]:
    return [pa.concat_arrays(part) if part else pa.array([], pa.string()) for part in parts]
