"""Excel and OpenDocument workbooks. Each visible sheet is read as the CSV file it would save as."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from stalewatch.core.text import printable

from ...cells.datetimes import is_time, stamp_kind
from ...support.problems import NoBars
from ..source import Source, check_unpacked, open_bytes
from ..table import Preview, Table
from . import sheets_to_csv
from .delimited import open_delimited

SIZE_LIMIT, CELL_LIMIT, MEMORY_LIMIT = 512 << 20, 10_000_000, 2 << 30
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_NO_SYMBOL = re.compile(
    r"(sheet|tabelle|feuil|hoja|planilha|foglio|лист|工作表|page|part|day|week) ?\d*|\d{1,2}"
    r"|data|prices|bars|export|ohlcv?|[MQ]\d+"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|tember|o?e?m?ber)?"
    r"(?<!^(?-i:MAR))[- ]?\d*|20[0-3]\d",
    re.IGNORECASE,
)


def holds_sheets(archive: zipfile.ZipFile) -> bool:
    return not {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist())


def is_workbook(file: Preview) -> bool:
    if not file.head.startswith(b"PK\x03\x04"):
        return file.head.startswith(_OLD_EXCEL)
    with file.source.seekable() as content, zipfile.ZipFile(content) as archive:
        return holds_sheets(archive)


@contextmanager
def sheets_of(source: Source) -> Iterator[dict[str, Source]]:
    """The visible sheets that hold anything, by name, as CSV files in UTF-8."""
    with tempfile.TemporaryDirectory(prefix="stalewatch-") as folder:
        sheets = {}
        for number, sheet in enumerate(_convert(source, Path(folder))):
            text = Path(folder, str(number))
            name = f"{source.name} sheet {printable(sheet)}"
            if size := text.stat().st_size:
                sheets[sheet] = Source(name, source.path, size, partial(open_bytes, text), True)
        yield sheets


def open_workbook(file: Preview) -> Iterator[Table]:
    source = file.source
    with sheets_of(source) as sheets:
        tables = {}
        for sheet, own in sheets.items():
            [tables[sheet]] = open_delimited(Preview(own, b"", "utf-8", file.find_header))
        # Notes and summaries stand beside the sheets of bars.
        timed = {sheet: table for sheet, table in tables.items() if _has_times(table)}
        stem = re.split(r"[-_ .]", source.path.name)[0]
        if not tables:
            raise NoBars(f"{source.name} is empty")
        for sheet, table in (timed or tables).items():
            # A lone sheet names the symbol only if it looks more like one than the file's name.
            is_symbol = len(timed) > 1 or (sheet.isupper() and stem != stem.upper())
            is_symbol = is_symbol and not _NO_SYMBOL.fullmatch(sheet) and not is_time(sheet)
            yield replace(
                table,
                format="a workbook",
                separator=None,
                unit="row",
                symbol=sheet if is_symbol else None,
                optional=len(tables) > 1,
            )


def _has_times(table: Table) -> bool:
    dated = [row for row in table.sample if any(map(stamp_kind, row[:16]))]
    return 2 * len(dated) > len(table.sample)


def _convert(source: Source, folder: Path) -> list[str]:
    too_large = NoBars(
        f"{source.name} is past the limits of a workbook, which are {CELL_LIMIT:,} cells (empty "
        f"ones between others too) and {SIZE_LIMIT >> 20} MiB unpacked: save its sheets as CSV"
    )
    with source.seekable() as content:
        size = content.seek(0, 2)
        if zipfile.is_zipfile(content):
            with zipfile.ZipFile(content) as archive:
                size = sum(entry.file_size for entry in archive.infolist())
            check_unpacked(source.name, size, source.size)
        if size > SIZE_LIMIT:
            raise too_large
        content.seek(0)
        with (folder / "workbook").open("wb") as copy:
            shutil.copyfileobj(content, copy)
    program = [sys.executable, "-P", sheets_to_csv.__file__]
    done = subprocess.run(
        [*program, str(folder), str(MEMORY_LIMIT), str(CELL_LIMIT)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    if not done.returncode:
        return list(json.loads(done.stdout))
    said = done.stderr.decode(errors="replace").strip()
    if re.search("MemoryError|memory allocation|capacity overflow|Cell limit", said):
        raise too_large
    cause = printable(said.rpartition("\n")[2].split(": ", 1)[-1], 200)
    raise NoBars(f"cannot read {source.name} as a workbook ({cause}): save its sheets as CSV")
