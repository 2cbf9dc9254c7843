"""Small tables with a row per symbol, often typed by hand: positions and groups."""

import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path, PurePath
from typing import NamedTuple

from stalewatch.core.errors import StalewatchError
from stalewatch.core.text import printable

from .cells.formulas import unguarded
from .layout.column_names import role_of
from .unpack.decoding import marked_encoding
from .unpack.formats.columnar import PARQUET
from .unpack.formats.delimited import SEPARATORS, split_rows
from .unpack.source import BLOCK, Source
from .unpack.table import NOT_TEXT

SYMBOL_NAMES = ("symbol", "ticker")
_SIZE_LIMIT = 16 << 20  # bytes: far more than a row for every symbol
_HEADER_LINES = 20  # room for a broker's title
_NO_COMMENT = re.compile(r"#(N/A|[A-Z/0]+[!?])?")  # a column of row numbers, or a formula's error
# A byte that is not UTF-8 becomes the replacement mark, and a private character that keeps it.
_KEPT_BYTES = {0xDC00 + byte: f"\ufffd{chr(0xF700 + byte)}" for byte in range(128, 256)}

Row = tuple[int, list[str]]


class TextTable(NamedTuple):
    separator: str
    header: list[str]
    rows: Iterator[Row]
    """Those below the header, with the comments among them."""


def read_table(
    path: Path, suits: Callable[[set[str]], object], example: str
) -> tuple[str, list[str], list[Row]]:
    """The separator, the header and the rows below it.

    The header names a symbol column, and `suits` is asked about its other names.
    """

    def is_header(cells: list[str]) -> object:
        names = set(map(plain_name, cells))
        return names & set(SYMBOL_NAMES) and suits(names - {"", *SYMBOL_NAMES})

    content = unpacked(in_memory(read_once(path, _SIZE_LIMIT)), _SIZE_LIMIT)
    table = find_table(decoded(content), is_header)
    if not table:
        raise StalewatchError(f"it has no header; start it with {example}")
    return table.separator, table.header, [row for row in table.rows if not is_comment(row[1])]


def find_table(text: str, is_header: Callable[[list[str]], object]) -> TextTable | None:
    """A title above the header is skipped, and so is the header where it comes again."""
    for separator in SEPARATORS:
        split = split_rows(_lines(text), separator)
        stripped = ((line, list(map(str.strip, cells))) for line, cells in split)
        rows = (row for row in stripped if any(row[1]))
        for header in islice((cells for _, cells in rows if not is_comment(cells)), _HEADER_LINES):
            if is_header(header):
                return TextTable(separator, header, _but_for(header, rows))
    return None


def _lines(text: str) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")  # a quarter of StringIO's memory


def _but_for(header: list[str], rows: Iterator[Row]) -> Iterator[Row]:
    names, plain = list(map(plain_name, header)), lru_cache(1 << 16)(plain_name)
    at = next((at for at, name in enumerate(names) if role_of(name) == "symbol"), 0)  # few values
    for row in rows:
        cells = row[1]
        may_be_header = len(cells) == len(names) and plain(cells[at]) == names[at]
        if not (may_be_header and list(map(plain, cells)) == names):
            yield row


def read_symbol(cell: str, line: int, unit: str = "line") -> str:
    if not cell or "\ufffd" in cell or _NO_COMMENT.fullmatch(cell):
        raise StalewatchError(f"{unit} {line} has no readable symbol; add it, and save as UTF-8")
    return unguarded(printable(unicodedata.normalize("NFC", cell)))


def plain_name(cell: str) -> str:
    """`Market_Value (USD)` is `market value`."""
    plain = re.sub(r"\(.*\)|\[.*\]", "", unicodedata.normalize("NFKC", cell[:100])).casefold()
    return " ".join(re.findall(r"[^\W_]+", plain)).removesuffix("s")


def one_column(names: list[str], wanted: tuple[str, ...]) -> int:
    columns = [column for column, name in enumerate(names) if name in wanted]
    if len(columns) > 1:
        both = " and ".join(names[column] for column in columns)
        raise StalewatchError(f"it has the columns {both}; keep one, or rename the other")
    return columns[0]


def read_once(path: Path, limit: int) -> bytes:
    """It may be a pipe. What comes back is longer than `limit` if the file is."""
    try:
        with path.open("rb") as file:
            return _up_to(limit, iter(partial(file.read, BLOCK), b""))
    except OSError as error:
        raise StalewatchError(f"{error.strerror}; check the path") from None


def in_memory(data: bytes) -> Source:
    return Source("it", PurePath(), len(data), partial(io.BytesIO, data), named=True)


def unpacked(source: Source, limit: int) -> bytes:
    if source.size > limit or len(content := _up_to(limit, source.blocks(BLOCK))) > limit:
        raise StalewatchError(f"it is larger than {limit >> 20} MiB; is it the right file?")
    return content


def _up_to(limit: int, blocks: Iterator[bytes]) -> bytes:
    content = io.BytesIO()
    for block in blocks:
        content.write(block)
        if content.tell() > limit:
            break
    return content.getvalue()


def decoded(content: bytes, code_page: str | None = None) -> str:
    """`code_page` is for text that neither states its encoding nor is UTF-8."""
    if content.startswith((*NOT_TEXT, PARQUET)) and b"\0" in content:
        raise StalewatchError("it is not a text file; save it as CSV")
    encoding = marked_encoding(content) or "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeError:
        if encoding.startswith("utf-8") and not code_page:
            # Bytes of a legacy code page do no harm in a column of names or notes.
            text = content.decode(errors="surrogateescape").translate(_KEPT_BYTES)
        else:
            text = content.decode(marked_encoding(content) or code_page or encoding, "replace")
    return text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")


def as_western(cell: str) -> str:
    """With the bytes that `decoded` could not read taken for Windows' Western code page."""
    return re.sub(
        "\ufffd([\uf780-\uf7ff])",
        lambda kept: bytes([ord(kept[1]) & 0xFF]).decode("cp1252", "backslashreplace"),
        cell,
    )


def is_comment(cells: list[str]) -> bool:
    if not cells[0].startswith("#"):
        return False
    return not (_NO_COMMENT.fullmatch(cells[0]) and any(cells[1:]))
