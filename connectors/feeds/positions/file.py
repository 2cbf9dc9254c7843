"""A positions file, read again whenever it changes. A thread does that, so that no bar waits."""

import os
import re
import stat
import threading
import time
from collections import deque
from pathlib import Path
from typing import Any, BinaryIO

from stalewatch.connectors.files.positions import parse_positions
from stalewatch.connectors.files.positions.formats import SIZE_LIMIT
from stalewatch.core.errors import StalewatchError
from stalewatch.core.positions import ALWAYS

from .update import PositionNews, Update, keyed

_GLANCE_SECONDS = 0.05
_SETTLE_SECONDS = 0.2
_RESTLESS_SECONDS = 5.0
_REREAD_SECONDS = 5.0  # a coarse or cached time of change can hide one
_MOST_WAITING = 16
_LINE_ENDS = (b"\n", b"\r", b"\n\0", b"\r\0")
# JSON and the binary formats do not parse when they are cut.
_NO_LINES = re.compile(rb"(\xef\xbb\xbf)?\s*[\[{]|(?!\xff\xfe|\xfe\xff).{0,200}[\0-\x08]", re.S)
_RENAME = "write a new file and rename it over this one"
_EMPTY = f"it is empty; {_RENAME}, with amounts of 0 to hold nothing"


class PositionsFile:
    awaited = False

    def __init__(self, path: Path, timezone: str | None, position: Any) -> None:
        self._path, self._timezone = path, timezone
        self._count, self._ends_a_line = position if isinstance(position, tuple) else (0, False)
        """Of the last good version, as are the next four."""
        self._data: bytes | None = None
        self._written = self._inode = 0
        self._unit: str | None = None
        self._problem = ""
        self._is_history = False
        self._news: deque[PositionNews] = deque()
        self._closing = threading.Event()
        self._look()  # the first bar needs it
        threading.Thread(target=self._watch, name="positions", daemon=True).start()

    def poll(self) -> PositionNews | None:
        return self._news.popleft() if self._news else None

    def position(self) -> Any:
        return self._count, self._ends_a_line

    def close(self) -> None:
        self._closing.set()

    def _watch(self) -> None:
        seen, looked = None, 0.0
        while not self._closing.wait(_GLANCE_SECONDS):
            found = self._signature()
            due = found != seen or time.monotonic() - looked > _REREAD_SECONDS
            if due and len(self._news) < _MOST_WAITING:
                self._look()
                seen, looked = found, time.monotonic()

    def _signature(self) -> tuple[int, ...]:
        try:
            found = self._path.stat()  # through any links
        except OSError:
            return ()
        return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns

    def _look(self) -> None:
        try:
            if version := self._settled():
                self._take(*version)
        except OSError as error:
            self._fail(f"{error.strerror}; put it back, or make it readable")
        except StalewatchError as error:
            problem = str(error).removeprefix(f"positions file {self._path}: ")
            self._fail(problem if "; " in problem else f"{problem}; {_RENAME}")
        except Exception as error:  # or the book would stand still with no word
            self._fail(f"unexpected {type(error).__name__}; save it again, as CSV")

    def _settled(self) -> tuple[bytes, os.stat_result] | None:
        """Content that has stood for a moment.

        The file stays open meanwhile, so one that is often replaced by renaming settles too.
        """
        began = time.monotonic()
        while not self._closing.is_set():
            if not self._path.exists():  # an editor may be between two steps
                self._closing.wait(_SETTLE_SECONDS)
            if not stat.S_ISREG(self._path.stat().st_mode):
                raise StalewatchError("it is no longer a file; put it back")
            with self._path.open("rb", buffering=0) as file:
                data, status = _read(file), os.fstat(file.fileno())
                if data == self._data or self._has_more_lines(data):
                    return data, status
                self._closing.wait(_SETTLE_SECONDS)
                if _read(file) == data:
                    return data, status
            if time.monotonic() - began > _RESTLESS_SECONDS:
                raise StalewatchError(f"it never stops changing; {_RENAME}")
        return None

    def _has_more_lines(self, data: bytes) -> bool:
        """Rows added to a history are good as far as they go, however fast they come."""
        grown = self._data is not None and self._is_history and data.startswith(self._data)
        return grown and self._ends_a_line and data.endswith(_LINE_ENDS)

    def _take(self, data: bytes, status: os.stat_result) -> None:
        written = status.st_mtime_ns
        if (data, written) == (self._data, self._written) and not self._problem:
            return
        if not data.strip():
            raise StalewatchError(_EMPTY)
        ends_a_line = data.endswith(_LINE_ENDS) and not _NO_LINES.match(data)
        if self._ends_a_line and not (ends_a_line or _NO_LINES.match(data)):
            raise StalewatchError(
                "its last line has no line end, so it may be cut short; "
                f"end it with one, and {_RENAME}"
            )
        positions = parse_positions(data, str(self._path), self._timezone)
        rows = keyed(positions)
        if not rows and self._count and status.st_ino == self._inode:  # only its header, so far
            raise StalewatchError(_EMPTY)
        if rows and self._unit not in (None, positions.unit):
            raise StalewatchError(
                f"its unit was {self._unit} and is now {positions.unit}; "
                "put that back, or restart to change it"
            )
        notices = [f"the positions file {self._path} is good again"] * bool(self._problem)
        if 2 * len(rows) < self._count:
            notices.append(
                f"the positions file {self._path} went from {self._count:,} rows to {len(rows):,}, "
                f"and the rest are taken as closed; if it was cut short, {_RENAME}"
            )
        self._data, self._written, self._inode, self._problem = data, written, status.st_ino, ""
        self._unit = positions.unit if rows else self._unit
        self._count, self._ends_a_line = len(rows), ends_a_line
        self._is_history = rows[-1][1] != ALWAYS if rows else False
        update = Update("file", rows, min(written, time.time_ns()))
        self._news.append(PositionNews(notices=tuple(notices), updates=(update,)))

    def _fail(self, problem: str) -> None:
        if problem != self._problem:
            self._problem = problem
            notice = f"keeping the last good positions, as {self._path} cannot be used: {problem}"
            self._news.append(PositionNews(notices=(notice,), failing=True))


def _read(file: BinaryIO) -> bytes:
    if os.fstat(file.fileno()).st_size > SIZE_LIMIT:
        raise StalewatchError(f"it is larger than {SIZE_LIMIT >> 20} MiB; is it the right file?")
    file.seek(0)
    return file.read()
