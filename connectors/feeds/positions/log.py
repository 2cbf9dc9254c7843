"""The ledger's entries since the last snapshot, so that bars done again see what they first saw.

Each snapshot begins a numbered file. Like the journal, it is not synced.
"""

import pickle
from collections.abc import Iterator
from io import FileIO
from pathlib import Path
from typing import Any

from ..journal import read_records, write_record
from ..state_errors import state_errors


class ChangeLog:
    def __init__(self, folder: Path, mark: int | None) -> None:
        """`mark` is that of the snapshot that the run resumes from, if any."""
        self._folder, self._needed = folder, mark or 0
        self._action = f"keep the positions in {folder}"
        with state_errors(self._action):
            folder.mkdir(parents=True, exist_ok=True)
            numbers = self._numbers()
            self.lost = mark is not None and mark not in numbers
            self._earlier = [number for number in numbers if number >= self._needed]
            # A kill may have torn the last file's end, so nothing is added to it.
            self._number = max([self._needed - 1, *numbers]) + 1
            self._path(self._number).touch()

    def entries(self) -> Iterator[Any]:
        """Those that earlier runs made after the snapshot."""
        with state_errors(self._action):
            for number in self._earlier:
                with self._path(number).open("rb") as file:
                    yield from map(pickle.loads, read_records(file))

    def append(self, entry: object) -> None:
        with state_errors(self._action), FileIO(self._path(self._number), "a") as file:
            write_record(file, entry)

    def mark(self) -> int:
        with state_errors(self._action):
            # The snapshot before this one is stored by now, and none before it will be read.
            for number in self._numbers():
                if number < self._needed:
                    self._path(number).unlink()
            self._needed = self._number = self._number + 1
            self._path(self._number).touch()
        return self._number

    def _path(self, number: int) -> Path:
        return self._folder / f"{number}.log"

    def _numbers(self) -> list[int]:
        return sorted(int(path.stem) for path in self._folder.glob("*.log") if path.stem.isdigit())
