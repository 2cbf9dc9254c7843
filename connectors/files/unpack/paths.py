"""Paths, folders, globs and zip archives, as the files that they hold; and data frames."""

import glob
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from functools import lru_cache, partial
from pathlib import Path, PurePath
from typing import IO, Any

from stalewatch.core.errors import StalewatchError
from stalewatch.core.text import printable

from .formats import FORMATS, SUFFIXES
from .formats.workbook import holds_sheets
from .frames import arrow_table, is_frame
from .source import Frame, Source, check_unpacked, open_bytes, unreadable

# What Databento puts beside the bars in a download.
_SIDECARS = ("manifest.json", "metadata.json", "condition.json", "symbology.json", "symbology.csv")


def find_sources(given: Any, cleanup: ExitStack) -> list[Source | Frame]:
    """`given` is a path or a frame, several of them, or frames by symbol."""
    if isinstance(given, Mapping):
        pairs = [(str(symbol), item) for symbol, item in given.items()]
    elif isinstance(given, str | os.PathLike) or is_frame(given) or not isinstance(given, Iterable):
        pairs = [("", given)]
    else:
        pairs = [("", item) for item in given]
    frames: list[Source | Frame] = []
    paths = []
    for symbol, item in pairs:
        if is_frame(item):
            label = symbol or (str(len(frames) + 1) if len(pairs) > 1 else "")
            name = f"frame {printable(label)}" if label else "the frame"
            path = PurePath("/", f"frame{label}")
            frames.append(Frame(name, path, arrow_table(item, name), symbol or None))
        elif isinstance(item, str | os.PathLike) and not symbol:
            paths.append(item)
        else:
            raise StalewatchError(
                f"cannot read bars from a {type(item).__name__}{' in a dict' * bool(symbol)}: give "
                "paths, pandas, Polars or Arrow tables, or a dict of such tables by symbol"
            )
    if not pairs:
        raise StalewatchError("no files given: name a file, a folder or a glob")
    return [*_files(paths, cleanup), *frames]


def _files(paths: Iterable[str | os.PathLike[str]], cleanup: ExitStack) -> list[Source]:
    """Every file behind `paths`, once each: in the order given, and by name within a folder."""
    files: dict[str, tuple[Path, bool]] = {}
    # One archive open at a time: its index is slow to read, and there may be thousands of them.
    open_zip = lru_cache(maxsize=1)(zipfile.ZipFile)
    cleanup.callback(open_zip.cache_clear)
    sources = []
    try:
        for given in paths:
            for path, named in _expand(os.fspath(given)):
                files.setdefault(os.path.realpath(path), (path, named))
        for path, named in files.values():
            stored = path if path.is_file() else _copy_of_pipe(path, cleanup)
            name, size = printable(str(path)), stored.stat().st_size
            with stored.open("rb") as file:
                is_zip = file.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
            if is_zip and (members := zip_members(name, path, size, partial(open_zip, stored))):
                sources += members
            else:
                sources.append(
                    Source(name, path.absolute(), size, partial(open_bytes, stored), named)
                )
    except OSError as error:
        raise unreadable(printable(str(error.filename or "the input")), error) from None
    return sources


def _expand(given: str) -> list[tuple[Path, bool]]:
    text = os.path.expanduser(given)
    exists = os.path.exists(text)
    matches = [text] if exists else sorted(glob.glob(text, recursive=True))
    if not matches:
        raise StalewatchError(f"{printable(given)}: no such file or folder")
    found = []
    for path in map(Path, matches):
        if path.is_dir():
            found += [(file, False) for file in _walk(path)]
        elif exists or _holds_bars(PurePath(path.name)):
            found.append((path, exists))
    if not found:
        raise _nothing_in(printable(given))
    return found


def _walk(folder: Path) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise error

    files = (Path(top, name) for top, _, names in os.walk(folder, onerror=refuse) for name in names)
    return sorted(file for file in files if _holds_bars(file.relative_to(folder)))


def _holds_bars(path: PurePath) -> bool:
    hidden = any(part.startswith((".", "__MACOSX", "~$")) for part in path.parts)
    return not hidden and path.name not in _SIDECARS and SUFFIXES.sub("", path.name) != path.name


def _copy_of_pipe(path: Path, cleanup: ExitStack) -> Path:
    copy = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="stalewatch-")), "pipe")
    with path.open("rb") as pipe, copy.open("wb") as file:
        shutil.copyfileobj(pipe, file)
    return copy


def zip_members(
    name: str, path: Path, size: int, archive: Callable[[], zipfile.ZipFile]
) -> list[Source]:
    """None for a workbook, which is read whole."""
    try:
        entries = sorted(archive().infolist(), key=lambda entry: entry.filename)
    except (zipfile.BadZipFile, NotImplementedError) as error:
        raise unreadable(name, error) from None
    if holds_sheets(archive()):
        return []
    entries = [e for e in entries if not e.is_dir() and _holds_bars(PurePath(e.filename))]
    if not entries:
        raise _nothing_in(name)
    check_unpacked(name, sum(entry.file_size for entry in entries), size)

    def open_member(entry: zipfile.ZipInfo) -> IO[bytes]:
        try:
            return archive().open(entry)
        except RuntimeError:
            raise StalewatchError(
                f"{name} is encrypted or packed in a rare way: unpack it"
            ) from None

    return [
        Source(
            f"{name}:{printable(entry.filename)}",
            path.absolute() / entry.filename,
            entry.compress_size,
            partial(open_member, entry),
            named=False,
        )
        for entry in entries
    ]


def _nothing_in(name: str) -> StalewatchError:
    *others, last = (kind.name for kind in reversed(FORMATS))
    return StalewatchError(f"{name} holds no {', '.join(others)} or {last} files")
