"""One pass over a topic of positions, from its start on."""

import time
from typing import Any

from confluent_kafka import OFFSET_BEGINNING

from ..kafka.feed import consumer_settings
from ..kafka.probe import TopicProbe
from ..kafka.reader import Queue, Reader
from .options import KafkaPositions

_PATIENCE_SECONDS = 10.0
_CHUNK = 20


class Reading:
    def __init__(self, options: KafkaPositions) -> None:
        self._options, self._settings = options, consumer_settings(options)
        self.probe = TopicProbe(options, options.topic, self._settings)
        self._reader: Reader | None = None
        self._queues: dict[int, Queue] = {}
        self._goals: dict[int, int] = {}
        """Where each partition ended when it was first seen."""
        self._sound_at: dict[int, float] = {}
        self._begun = time.monotonic()

    def fetch(self) -> None:
        if self.probe.fatal:
            raise self.probe.fatal
        ends = self.probe.ends
        if new := {n: end.high for n, end in ends.items() if end and n not in self._goals}:
            settings = {**self._settings, "error_cb": self.probe.report}
            self._reader = self._reader or Reader(self._options, settings, len(ends))
            self._queues |= self._reader.start(dict.fromkeys(new, (OFFSET_BEGINNING, None)))
            self._goals |= new
        if self._reader:
            self._reader.fetch()

    def take(self) -> list[Any]:
        """A few messages, of the partition whose next one is oldest."""
        heads = [(q.messages[0].timestamp()[1], n) for n, q in self._queues.items() if q.messages]
        return self._reader.take(min(heads)[1], _CHUNK) if self._reader and heads else []

    def is_whole(self) -> bool:
        ends = self.probe.ends
        return bool(ends) and all(n in self._goals and self._at(n) >= self._goals[n] for n in ends)

    def is_cut(self) -> bool:
        """The log is not the one that was being read."""
        for number, queue in self._queues.items():
            end = self.probe.ends[number]
            shrunk = end and end.asked > queue.heard and end.high < (queue.reached or 0)
            if queue.refusal or shrunk:
                return True
        return False

    def trouble(self, now: float) -> str:
        """Why some of the topic has been out of reach for too long, if it has."""
        probe, since = self.probe, now - _PATIENCE_SECONDS
        if not probe.ends:
            return (probe.trouble or "no answer") if self._begun < since else ""
        trouble = ""
        for number, end in probe.ends.items():
            queue = self._queues.get(number) or Queue()
            sound = self._sound_at.setdefault(number, now)
            if end and (queue.messages or self._at(number) >= end.high):
                sound = max(sound, end.asked)
            self._sound_at[number] = sound = max(sound, queue.heard)
            if sound < since:
                why = probe.troubles.get(number) or queue.trouble or probe.trouble
                if not why and self._reader and self._reader.withholds(number):
                    why = f"a transaction is open on partition {number}"
                trouble = why or "no answer"
        return trouble

    def close(self) -> None:
        self.probe.close()
        if self._reader:
            self._reader.close()

    def _at(self, number: int) -> int:
        queue = self._queues.get(number) or Queue()
        return int(queue.messages[0].offset()) if queue.messages else queue.reached or 0
