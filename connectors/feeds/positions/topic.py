"""Positions from a Kafka topic, which is read from its start. Nothing here waits for a broker."""

import time
from collections import deque
from pathlib import Path
from typing import Any

from stalewatch.core.errors import StalewatchError

from ..guarded import FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS, close_aside
from ..messages.dead_letters import DeadLetters
from .messages import Message, TopicBook
from .options import KafkaPositions
from .reading import Reading
from .update import PositionNews, Update

_START_SECONDS = 5.0  # so that a backlog of bars does not outrun the first reading
_REST_SECONDS = 0.05
_TURN_SECONDS = 0.01
_REPEAT_SECONDS = 600.0
_OLD_MESSAGES = 100_000  # kept with their times, for the bars of a backlog


class PositionsTopic:
    def __init__(self, options: KafkaPositions, dead_letters: Path, position: Any) -> None:
        saved = position if isinstance(position, dict) else {}
        saved = saved if saved.get("topic") == options.topic else {}
        self._options, self._name = options, f"the positions topic {options.topic}"
        self._letters = DeadLetters(dead_letters, options.topic)
        self._letters.rewind(*saved.get("letters", (0, 0)))
        self._counted: dict[int, tuple[int, int]] = dict(saved.get("counted", {}))
        """Each partition's last bad message: its offset, and when it was written."""
        self._holdings: int = saved.get("holdings", 0)
        self._lost = self._refusing = self._told_of_refusal = self._failing = False
        self._quiet_until = self._rest_until = self._retry_at = 0.0
        self._retry_after = FIRST_RETRY_SECONDS
        self._notices: list[str] = []
        self._updates: list[Update] = []
        self._dropped = 0
        self._reading: Reading | None = None
        self._begin()
        self._awaited_until = time.monotonic() + _START_SECONDS

    @property
    def awaited(self) -> bool:
        going = self._reading and not (self._whole or self._reading.probe.trouble)
        return bool(going) and time.monotonic() < self._awaited_until

    def poll(self) -> PositionNews | None:
        if (now := time.monotonic()) < self._rest_until:
            return None
        try:
            busy = self._read(now)
        except Exception as error:  # the bars go on, whatever becomes of this
            ours = isinstance(error, StalewatchError)  # only those are known to quote no secret
            self._lose(str(error) if ours else f"unexpected {type(error).__name__}")
            self._end(now + self._retry_after)
            self._retry_after, busy = min(2 * self._retry_after, LONGEST_RETRY_SECONDS), False
        # However much there is to read, the bars get half of the time.
        self._rest_until = time.monotonic() + (_TURN_SECONDS if busy else _REST_SECONDS)
        failing = self._lost or self._refusing
        if not (self._notices or self._updates or self._dropped or failing != self._failing):
            return None
        news = PositionNews(
            dropped={"bad_position": self._dropped} if self._dropped else {},
            notices=tuple(self._notices),
            updates=tuple(self._updates),
            failing=failing,
        )
        self._notices, self._updates, self._dropped, self._failing = [], [], 0, failing
        return news

    def position(self) -> Any:
        own = {"counted": dict(self._counted), "holdings": self._holdings}
        return {"topic": self._options.topic, "letters": self._letters.position(), **own}

    def close(self) -> None:
        if self._reading:
            self._reading.close()

    def _begin(self) -> None:
        self._book, self._written = TopicBook(self._options.timezone), 0
        self._old: deque[Update] | None = deque(maxlen=_OLD_MESSAGES)
        """None once the book has been given out."""
        self._whole, self._stuck_since = False, 0.0
        self._reading = Reading(self._options)

    def _end(self, retry_at: float) -> None:
        close_aside(self._reading)
        self._reading, self._retry_at = None, retry_at

    def _read(self, now: float) -> bool:
        """Whether more may be waiting."""
        if self._reading is None and now >= self._retry_at:
            self._begin()
        if (reading := self._reading) is None:
            return False
        reading.fetch()
        while messages := reading.take():
            for message in messages:
                self._add(message)
            if time.monotonic() > now + _TURN_SECONDS:
                break
        if reading.is_cut():
            self._notices.append(f"{self._name} was cut or made anew, and is read from its start")
            self._end(now + 1)
        elif trouble := reading.trouble(now):
            brokers = ", ".join(self._options.brokers)
            self._lose(f"{trouble}; check the brokers at {brokers}")
            self._stuck_since = self._stuck_since or now
            if now - self._stuck_since > FIRST_RETRY_SECONDS:  # a consumer can go deaf for good
                self._end(now)
        elif self._old is None or reading.is_whole():
            self._give_out()
        return bool(messages)

    def _give_out(self) -> None:
        if self._lost:
            self._notices.append(f"reading {self._name} again")
        if self._old is not None and self._written:
            rows = self._book.whole()
            self._updates += [*self._old, Update("topic", rows, self._written)]
            self._old = None
            if 2 * len(rows) < self._holdings:
                self._notices.append(
                    f"{self._name} went from {self._holdings:,} holdings to {len(rows):,}, and the "
                    "rest are taken as closed; if Kafka deleted them, make the topic compacted"
                )
        elif not self._whole:  # what comes later is then no first book, which older bars get too
            self._updates.append(Update("message", [], 0))
            self._notices.append(f"{self._name} has no positions yet")
        if self._old is None:
            self._holdings = len(self._book)
        self._whole, self._lost = True, False
        self._stuck_since, self._retry_after = 0.0, FIRST_RETRY_SECONDS

    def _add(self, found: Any) -> None:
        now, stamp = time.time_ns(), found.timestamp()[1] * 10**6
        written = min(stamp, now) if stamp > 0 else now
        try:
            rows = self._book.add(Message(found.key(), found.value(), found.partition(), written))
        except StalewatchError as error:
            self._refuse(found, stamp, str(error))
            return
        self._written, self._refusing = max(self._written, written), False
        if self._old is None:
            self._updates.append(Update("message", rows, self._written))
        else:
            self._old.append(Update("old message", rows, written))
        if self._told_of_refusal:
            self._told_of_refusal = False
            self._notices.append(f"{self._name} has good messages again")

    def _refuse(self, found: Any, stamp: int, reason: str) -> None:
        partition, offset = found.partition(), found.offset()
        self._refusing = True
        last_offset, last_stamp = self._counted.get(partition, (-1, 0))
        if offset <= last_offset and stamp <= last_stamp:  # on an earlier pass
            return
        self._counted[partition] = offset, max(stamp, last_stamp)
        self._letters.add(found.value() or b"", reason, partition=partition, offset=offset)
        self._dropped += 1
        if time.monotonic() >= self._quiet_until:
            self._quiet_until, self._told_of_refusal = time.monotonic() + _REPEAT_SECONDS, True
            self._notices.append(
                f"keeping the last good positions, as a bad message went to {self._letters.path}: "
                f"{reason[:200]}"
            )

    def _lose(self, problem: str) -> None:
        if not self._lost:
            self._lost = True
            self._notices.append(
                f"keeping the last good positions, as {self._name} cannot be read: {problem}"
            )
