"""JSON Lines on standard input."""

import json
import os
import select
from typing import Any

from stalewatch.core.errors import StalewatchError
from stalewatch.core.grid.bars import Batch

from .feed import MAX_MESSAGE_BYTES, FeedContext
from .messages.dead_letters import DeadLetters
from .messages.decode import BarDecoder
from .options import JsonSource
from .timing.timeline import Timeline

_READ_BYTES = 1 << 18  # a block whose rows stay in the processor's cache
_BLOCKS = 16  # in one batch, since every later step has a cost for each


class StdinSource(JsonSource):
    """It has no options of its own."""


class LineFeed:
    def __init__(
        self, source: JsonSource, context: FeedContext, position: Any, descriptor: int
    ) -> None:
        self.finished = False
        self._descriptor = descriptor
        self._decoder = BarDecoder(source.fields, source.timezone)
        self._timeline = Timeline(source, context.schedule, position)
        self._letters = DeadLetters(context.dead_letters, "stdin")
        self._unended = b""
        self._skipping = False
        """The rest of a line that was already refused as too long."""
        self._lines = 0
        if position and "pipe" in position:
            self._unended, self._skipping, self._lines, letters = position["pipe"]
            self._letters.rewind(*letters)
        self._read_some = context.intake.read if context.intake else os.read
        if context.intake:
            self._unended += self._after_skip(context.intake.take_unread())
        self._resumed = True
        """The next bytes may come from another producer than `_unended` did."""

    def poll(self) -> list[Batch]:
        if self.finished:
            return []
        # A pipe holds little, and its writer refills it while a block is decoded.
        for _ in range(_BLOCKS):
            now = self._timeline.now()
            data, self.finished = self._read()
            self._take_in(data)
            if self.finished:
                return self._timeline.finish()
            if not data:
                break
        return self._timeline.batches(now, drained=len(data) < _READ_BYTES)

    def present(self) -> int | None:
        return self._timeline.present

    def position(self) -> Any:
        pipe = self._unended, self._skipping, self._lines, self._letters.position()
        return self._timeline.position() | {"pipe": pipe}

    def close(self) -> None:
        """Standard input stays open: it is the process's, not the feed's."""

    def _read(self) -> tuple[bytes, bool]:
        """What is waiting, and whether the input has ended."""
        data = b""
        try:
            while len(data) < _READ_BYTES and select.select([self._descriptor], [], [], 0)[0]:
                if not (more := self._read_some(self._descriptor, _READ_BYTES)):
                    return data, True
                data += more
        except OSError as error:
            raise StalewatchError(
                f"cannot read standard input: {error.strerror}; pipe JSON Lines into stalewatch"
            ) from None
        return data, False

    def _take_in(self, data: bytes) -> None:
        if self._resumed and data:
            self._resumed = False
            cut = self._skipping or self._unended.rpartition(b"\n")[2]
            data = b"\n" + data if cut and _starts_afresh(data) else data
        text = self._unended + self._after_skip(data) + b"\n" * self.finished
        end = text.rfind(b"\n") + 1
        lines, self._unended = text[:end], text[end:]
        if len(self._unended) > MAX_MESSAGE_BYTES:
            lines, self._unended, self._skipping = text + b"\n", b"", True
        if lines:
            self._add(lines)

    def _after_skip(self, data: bytes) -> bytes:
        if self._skipping:
            _, line_end, data = data.partition(b"\n")
            self._skipping = not line_end
        return data

    def _add(self, lines: bytes) -> None:
        def refuse(index: int, line: bytes, reason: str) -> None:
            self._timeline.refuse(self._letters, line, reason, line=self._lines + index + 1)

        rows, unfinished, count = self._decoder.decode_lines(lines, refuse)
        self._lines += count
        self._timeline.dropped["unfinished"] += unfinished
        self._timeline.add("stdin", rows)


def _starts_afresh(data: bytes) -> bool:
    """Whether the first line is a message of its own, and not the end of one."""
    try:
        return isinstance(json.loads(data.partition(b"\n")[0]), dict | list)
    except (ValueError, RecursionError):
        return False
