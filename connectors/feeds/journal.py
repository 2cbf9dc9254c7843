"""What a market's feeds have delivered since the last snapshot, to deliver again after a kill.

`N.log` holds deliveries from number N on. They are whole batches, with the clock's readings, so a
replay decides everything as the first pass did. Two `head` files take turns to say how many
deliveries count and where the feeds then stood. After that comes what a pipe has given since.
A write that is cut short leaves the other head in force.
"""

import errno
import os
import pickle
import struct
import zlib
from collections import deque
from collections.abc import Iterator
from io import FileIO
from pathlib import Path
from typing import Any, BinaryIO

from stalewatch.core.grid.bars import Batch, Rows

from .feed import Gap, Past
from .state_errors import cannot, state_errors

_FRAME = struct.Struct("<QI")  # length and checksum
_KINDS = {"batch": Batch, "gap": Gap, "past": Past}
_KIND_OF = {kind: name for name, kind in _KINDS.items()}
_LOST = (
    "the journal in {} is missing or damaged: whatever came between the last snapshot and the "
    "stop is lost"
)


class Journal:
    """Nothing is synced: it outlives the process, but may not outlive the machine."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._action = folder, f"keep the journal in {folder}"
        self._count = 0
        self._backlog: deque[bytes] = deque()
        self._notices: tuple[str, ...] = ()
        self._unread = b""
        self._log: FileIO | None = None
        self._heads: list[FileIO] = []
        """The one in force comes first."""

    @property
    def replaying(self) -> bool:
        return bool(self._backlog or self._notices)

    def open(self, start: int | None, position: Any) -> Any:
        """From a snapshot's `mark` and position, the position that follows the replay.

        With no mark, the snapshot was taken without the journal, and what is in it is out of date.
        """
        with state_errors(self._action):
            self._folder.mkdir(parents=True, exist_ok=True)
            paths = [self._folder / f"head-{turn}" for turn in (0, 1)]
            for path in paths:
                path.touch()
            self._heads = [FileIO(path, "r+") for path in paths]
            if start is not None and (found := self._recover(start)):
                return found[0]
            self._notices = (_LOST.format(self._folder),) if start else ()
            self._count = start or 0
            for head in self._heads:
                head.truncate(0)
            for _, path in self._logs():
                path.unlink()
            self._commit(position)
            return position

    def replay(self) -> list[Batch]:
        if self._notices:
            notices, self._notices = self._notices, ()
            return [Batch(notices=notices)]
        return list(map(_batch, pickle.loads(self._backlog.popleft())))

    def append(self, batches: list[Batch], position: Any) -> None:
        with state_errors(self._action):
            self._log = self._log or FileIO(self._folder / f"{self._count}.log", "w")
            write_record(self._log, list(map(_plain, batches)))
            self._count += 1
            self._commit(position)

    def mark(self, position: Any) -> int:
        """For a snapshot: how many deliveries have been handed on."""
        if not self._backlog:
            self.append([], position)
            self._end_log()
        return self._count - len(self._backlog)

    def trim(self, mark: int) -> None:
        """Call only once the snapshot that holds `mark` is sure to be resumed from."""
        with state_errors(self._action):
            for first, path, end in self._spans(self._count):
                if first < mark and end <= mark:
                    path.unlink()

    def take_unread(self) -> bytes:
        """What a pipe had given, and no delivery or position held yet."""
        unread, self._unread = self._unread, b""
        return unread

    def read(self, descriptor: int, size: int) -> bytes:
        """As `os.read`. On Linux, bytes leave a pipe only as they enter the journal."""
        head = self._heads[0]
        if splice := getattr(os, "splice", None):
            try:
                start = head.tell()
                return os.pread(head.fileno(), splice(descriptor, head.fileno(), size), start)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise cannot(self._action, error) from None
        data = os.read(descriptor, size)
        with state_errors(self._action):
            _write(head, data)
        return data

    def close(self) -> None:
        self._end_log()
        for head in self._heads:
            head.close()

    def _recover(self, start: int) -> tuple[Any] | None:
        """The position in the newest head whose deliveries are all there."""
        kept: dict[int, bytes] = {}
        for first, path, end in self._spans(2**63):
            with path.open("rb") as file:
                kept |= zip(range(first, end), read_records(file), strict=False)
        heads: list[Any] = []
        for head in self._heads:
            with open(head.name, "rb") as file:
                if record := next(read_records(file), None):
                    heads.append((*pickle.loads(record), file.read(), head))
        unread = b""
        for count, position, piped, head in sorted(heads, key=lambda found: -found[0]):
            unread = piped + unread
            if count >= start and all(number in kept for number in range(start, count)):
                self._count, self._unread = count, unread
                self._backlog.extend(kept[number] for number in range(start, count))
                self._heads.sort(key=lambda each: each is not head)
                self._heads[1].truncate(0)
                head.seek(0, os.SEEK_END)
                _write(head, unread[len(piped) :])
                for first, path in self._logs():
                    if first >= count:
                        path.unlink()
                return (position,)
        return None

    def _commit(self, position: Any) -> None:
        head = self._heads[1]
        head.seek(0)
        head.truncate()
        write_record(head, (self._count, position))
        self._heads.reverse()

    def _end_log(self) -> None:
        if self._log:
            self._log.close()
        self._log = None

    def _logs(self) -> list[tuple[int, Path]]:
        paths = self._folder.glob("*.log")
        return sorted((int(path.stem), path) for path in paths if path.stem.isdigit())

    def _spans(self, count: int) -> list[tuple[int, Path, int]]:
        """A log ends where the next begins, whatever a kill left at its end."""
        logs = self._logs()
        ends = [*(first for first, _ in logs[1:]), count]
        return [(*log, end) for log, end in zip(logs, ends, strict=False)]


def _write(file: FileIO, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def write_record(file: FileIO, value: object) -> None:
    data = pickle.dumps(value, 5)
    _write(file, _FRAME.pack(len(data), zlib.crc32(data)) + data)


def read_records(file: BinaryIO) -> Iterator[bytes]:
    """Up to the first that is torn."""
    size = os.fstat(file.fileno()).st_size
    while len(frame := file.read(_FRAME.size)) == _FRAME.size:
        length, checksum = _FRAME.unpack(frame)
        if not 0 < length <= size or zlib.crc32(data := file.read(length)) != checksum:
            return
        yield data


def _plain(batch: Batch) -> dict[str, Any]:
    """With no class of ours, so that they may move. The input may go on after a `final`."""
    return vars(batch) | {
        "kind": _KIND_OF[type(batch)],
        "rows": None if batch.rows is None else vars(batch.rows.alone()),
        "notices": tuple(map(str, batch.notices)),
        "reference": list(map(_plain, batch.reference)),
        "final": False,
    }


def _batch(plain: dict[str, Any]) -> Batch:
    kind, rows = _KINDS[plain.pop("kind")], plain.pop("rows")
    reference = tuple(map(_batch, plain.pop("reference")))
    return kind(rows=rows and Rows(**rows), reference=reference, **plain)
