"""A large market's model, saved while its bars go on.

Bytewax stores a snapshot on the dataflow's own thread, which takes seconds for such a model. So a
thread writes a copy to a file now and then, later bars are logged, and the snapshot only says
which copy and how many bars. Files are named by the number of bars that came before them.
"""

import os
import pickle
import struct
import zlib
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from stalewatch.connectors.feeds.state_errors import state_errors
from stalewatch.connectors.outputs.layout import replacing, sync
from stalewatch.core.errors import StalewatchError
from stalewatch.core.grid.bars import BarTime, CrossSection
from stalewatch.core.monitor import Monitor
from stalewatch.core.positions import Positions
from stalewatch.core.state import State

from .snapshots import seal, unseal

FEWEST_SYMBOLS = 1000
"""A smaller market's model goes into the snapshot itself."""

_BARS_A_COPY = 60  # a resume has about this many to go through again
_FRAME = struct.Struct("<QI")  # before each pickle: its length and checksum
_CHUNK = 1 << 20
_SELDOM = ("symbols", "groups", "positions")


class Checkpoints:
    """With a `snapshot`, it first brings the monitor to where that was taken."""

    def __init__(self, folder: Path, monitor: Monitor, snapshot: State | None = None) -> None:
        self._folder, self._monitor = folder, monitor
        self._plain_errors = partial(state_errors, f"save the state in {folder}", "make room")
        self._bars = self._needed = self._synced = 0
        self._begun: int | None = None
        self._writing: Future[None] | None = None
        self._thread = ThreadPoolExecutor(1)
        self._log: BinaryIO | None = None
        self._logged: dict[str, Any] = {}
        self._saved: int | None = None
        if snapshot:
            self._resume(snapshot["copy"], snapshot["bars"])

    def add(self, bar: CrossSection) -> None:
        """The monitor has just taken it."""
        self._bars += 1
        if self._log:
            with self._plain_errors():
                _dump(self._changes(_as_plain(bar)), self._log)

    def copy_if_due(self) -> None:
        """Call it between bars: only the copying in memory takes this thread's time."""
        due = self._begun is None or self._bars - self._begun >= _BARS_A_COPY
        with self._plain_errors():
            if due and (self._writing is None or self._writing.done()):
                self._begin_copy()
            elif self._log and self._log.tell() - self._synced > _CHUNK:
                self._sync_log()  # or the next snapshot would, perhaps while a bar waits

    def snapshot(self, last: bool = False) -> State:
        """The `last` one needs no bars, so that another release can start from it exactly."""
        with self._plain_errors():
            if self._begun is None or (last and self._begun != self._bars):
                self._begin_copy()
            if self._writing and (last or self._saved is None or self._writing.done()):
                self._await_copy()
            self._sync_log()
            # The snapshot before this one is stored by now, and none before it will be read.
            for path in self._folder.iterdir():
                if path.stem.isdigit() and int(path.stem) < self._needed:
                    path.unlink()
        assert self._saved is not None
        self._needed = self._saved
        return {"copy": self._saved, "bars": self._bars}

    def _begin_copy(self) -> None:
        self._await_copy()
        if self._log:
            self._sync_log()
            self._log.close()
        else:
            self._prepare_folder()
        self._begun, self._logged, self._synced = self._bars, {}, 0
        self._log = (self._folder / f"{self._bars}.bars").open("wb")
        state = seal({"monitor": self._monitor.state()})
        self._writing = self._thread.submit(_write, self._folder / f"{self._bars}.copy", state)

    def _prepare_folder(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        for parent in self._folder.parents[:3]:  # up to the store's, so that a power cut keeps it
            sync(parent)
        for unfinished in self._folder.glob(".*.tmp"):  # of a copy that a kill cut short
            unfinished.unlink()

    def _await_copy(self) -> None:
        if self._writing:
            self._writing.result()
            self._saved, self._writing = self._begun, None

    def _sync_log(self) -> None:
        assert self._log
        if self._log.tell() != self._synced:
            self._log.flush()
            os.fsync(self._log.fileno())
            sync(self._folder)
            self._synced = self._log.tell()

    def _changes(self, bar: State) -> State:
        """Symbols, groups and positions seldom change, and are most of a bar."""
        last, self._logged = self._logged, bar
        same = [key for key in _SELDOM if key in last and last[key] is bar[key]]
        changes = {key: value for key, value in bar.items() if key not in same}
        if changes.get("positions"):
            changes["positions"] = changes["positions"]._plain()
        return changes

    def _resume(self, copy: int, bars: int) -> None:
        self._bars = self._needed = copy
        try:
            with (self._folder / f"{copy}.copy").open("rb") as file:
                self._monitor.restore(unseal(_load(file))["monitor"])
            while self._bars < bars:
                with (self._folder / f"{self._bars}.bars").open("rb") as file:
                    self._update_from(file, bars)
        except (OSError, struct.error, pickle.UnpicklingError) as error:
            raise StalewatchError(
                f"the state in {self._folder} is missing or damaged: restore the whole state "
                "folder, or start again with new output and state folders"
            ) from error

    def _update_from(self, log: Any, until: int) -> None:
        bar: State = {}
        while not bar or (self._bars < until and log.peek(1)):
            changes = _load(log)
            if changes.get("positions"):
                changes["positions"] = Positions.from_rows(**changes["positions"])
            bar = bar | changes
            self._monitor.update(_from_plain(bar))
            self._bars += 1


def _write(path: Path, state: State) -> None:
    with replacing(path) as file:
        _dump(state, file)
    sync(path.parent)


class _Summing:
    """Takes a checksum on the way to the file, since a copy is too large to hold twice."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.checksum = file, 0

    def write(self, data: Any) -> None:
        data = pickle.PickleBuffer(data).raw()
        self.checksum = zlib.crc32(data, self.checksum)
        self._file.write(data)


def _dump(value: State, file: BinaryIO) -> None:
    start = file.tell()
    file.write(bytes(_FRAME.size))
    pickle.dump(value, summing := _Summing(file), 5)
    end = file.tell()
    file.seek(start)
    file.write(_FRAME.pack(end - start - _FRAME.size, summing.checksum))
    file.seek(end)


def _load(file: BinaryIO) -> Any:
    """Pickle itself would take a damaged number for a good one."""
    left, wanted = _FRAME.unpack(file.read(_FRAME.size))
    start, checksum = file.tell(), 0
    while chunk := file.read(min(left, _CHUNK)):
        left, checksum = left - len(chunk), zlib.crc32(chunk, checksum)
    if left or checksum != wanted or file.tell() == start:
        raise pickle.UnpicklingError("the checksum does not match")
    file.seek(start)
    return pickle.load(file)


def _as_plain(bar: CrossSection) -> State:
    reference = bar.reference and _as_plain(bar.reference)
    return vars(bar) | {"time": vars(bar.time), "reference": reference}


def _from_plain(bar: State) -> CrossSection:
    reference = bar["reference"] and _from_plain(bar["reference"])
    fields: State = bar | {"time": BarTime(**bar["time"]), "reference": reference}
    return CrossSection(**fields)
