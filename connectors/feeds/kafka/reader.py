"""One consumer for all partitions of a topic, with a short queue of messages for each.

The consumer hands over messages in an order of its own. A partition whose queue is full is paused,
so the others can always be reached, and the feed can take from whichever is furthest behind.
"""

import time
from dataclasses import dataclass, field
from itertools import groupby
from operator import methodcaller
from typing import Any

from confluent_kafka import Consumer, KafkaError, TopicPartition

from .options import KafkaTopic

_ALL_QUEUES_BYTES = 64 << 20
_QUEUE_BYTES = 4 << 20
_MESSAGE_BYTES = 300  # what a message takes in memory beside its value
_MESSAGES_PER_TURN = 20_000


@dataclass
class Queue:
    """What has been fetched from one partition, and not yet taken."""

    messages: list[Any] = field(default_factory=list)
    size: int = 0
    paused: bool = False
    reached: int | None = None
    """The offset to fetch next, once the broker has answered. Markers move it too."""
    heard: float = 0.0
    """When that last moved, on the monotonic clock."""
    at_end: bool = False
    """The broker had nothing more that is committed."""
    refusal: tuple[float, str] | None = None
    """When and how the broker said that it has no such offset. Fetching has stopped."""
    trouble: str = ""

    def reach(self, offset: int, at_end: bool) -> None:
        self.reached, self.heard, self.at_end, self.trouble = offset, time.monotonic(), at_end, ""


class Reader:
    def __init__(self, source: KafkaTopic, settings: dict[str, Any], partitions: int) -> None:
        self._source, self._report = source, settings["error_cb"]
        self._queues: dict[int, Queue] = {}
        self._room = min(_QUEUE_BYTES, _ALL_QUEUES_BYTES // partitions)
        # A pause throws away what was fetched ahead, so fetch little more than there is room for.
        settings = {"max.partition.fetch.bytes": max(self._room // 4, 1024), **settings}
        self._consumer = source.connect(lambda: Consumer(settings))

    def start(self, places: dict[int, tuple[int, int | None]]) -> dict[int, Queue]:
        """Fetch from these offsets. With its leader epoch, the broker checks one for a cut."""
        if again := [self._place(number) for number in places if number in self._queues]:
            self._consumer.incremental_unassign(again)
        self._consumer.incremental_assign(
            [
                TopicPartition(self._source.topic, n, offset, leader_epoch=_known(epoch))
                for n, (offset, epoch) in places.items()
            ]
        )
        queues = {number: Queue() for number in places}
        self._queues |= queues
        return queues

    def fetch(self) -> bool:
        """Move what has come into the queues. Returns whether anything had."""
        count, total = self._room // _MESSAGE_BYTES + 1, 0
        while total < _MESSAGES_PER_TURN and (items := self._consumer.consume(count, 0)):
            total += len(items)
            full = []
            for number, run in groupby(items, methodcaller("partition")):
                queue = self._queues.get(number) or Queue()  # some errors name no partition
                self._enqueue(queue, list(run))
                if queue.size > self._room and not queue.paused:
                    queue.paused = True
                    full.append(self._place(number))
            if full:
                self._consumer.pause(full)
        return total > 0

    def take(self, number: int, count: int) -> list[Any]:
        queue = self._queues[number]
        taken = queue.messages[:count]
        del queue.messages[:count]
        queue.size -= _size(taken)
        if queue.paused and queue.size <= self._room // 2:
            queue.paused = False
            self._consumer.resume([self._place(number)])
        return taken

    def withholds(self, number: int) -> bool:
        """Whether the last fetch told of messages beyond those that it may hand over."""
        queue = self._queues.get(number)
        if queue is None or not queue.at_end:
            return False
        _, high = self._consumer.get_watermark_offsets(self._place(number), cached=True)
        return bool(high > queue.reached)

    def close(self) -> None:
        self._consumer.close()

    def _place(self, number: int) -> TopicPartition:
        return TopicPartition(self._source.topic, number)

    def _enqueue(self, queue: Queue, items: list[Any]) -> None:
        if messages := [item for item in items if item.error() is None]:
            queue.messages += messages
            queue.size += _size(messages)
            queue.reach(messages[-1].offset() + 1, at_end=False)
        for item in items if len(messages) < len(items) else ():
            if (error := item.error()) is None:
                continue
            if error.code() == KafkaError._PARTITION_EOF:
                if item.offset() >= (queue.reached or 0):
                    queue.reach(item.offset(), at_end=True)
            elif error.code() == KafkaError._AUTO_OFFSET_RESET:
                queue.refusal = (time.monotonic(), error.str())
            else:
                self._report(error)
                queue.trouble = self._source.describe(error)


def _size(messages: list[Any]) -> int:
    return sum(map(len, messages)) + _MESSAGE_BYTES * len(messages)


def _known(epoch: int | None) -> int:
    return -1 if epoch is None else epoch
