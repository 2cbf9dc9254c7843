"""All partitions of a Kafka topic as one feed, merged by event time."""

import time
from dataclasses import replace
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, OFFSET_END

from stalewatch.core.grid.bars import SECOND, Batch

from ..feed import FeedContext
from ..messages.dead_letters import DeadLetters
from ..messages.decode import BarDecoder
from ..timing.lane import NEVER
from ..timing.timeline import Timeline
from .client import KafkaClient
from .options import KafkaSource
from .outages import Outages
from .partition import Partition
from .probe import Ends, TopicProbe
from .reader import Reader

_CHUNK = 2000
_ALL_CHUNKS = 200_000
_FRESH_SECONDS = 2.0  # an older answer from the brokers says nothing about now
_HELD_UP_SECONDS = 0.5
_RENEW_SECONDS = 60.0
_REST_SECONDS = 1e-4  # for each partition, between two looks at a topic with no news
_DEFAULTS = {
    "group.id": "stalewatch",
    "fetch.wait.max.ms": 100,
    "fetch.queue.backoff.ms": 10,
    "queued.max.messages.kbytes": 4096,
    "reconnect.backoff.max.ms": 2000,
}
_REQUIRED = {
    "allow.auto.create.topics": False,
    "auto.offset.reset": "error",  # the other choices read all again, or skip all, without a word
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    "statistics.interval.ms": 0,
}


def consumer_settings(client: KafkaClient) -> dict[str, Any]:
    return {**_DEFAULTS, **client.client_settings(), **_REQUIRED}


def _partition_of(lane: str) -> int:
    return int(lane.rpartition("-")[2])


def _is_fresh(partition: Partition, moment: float) -> bool:
    return partition.ends is not None and moment - partition.ends.asked < _FRESH_SECONDS


class KafkaFeed:
    def __init__(self, source: KafkaSource, context: FeedContext, position: Any) -> None:
        self.finished = False
        if source.stop_at_end:
            source = source.model_copy(update={"clock": "event"})
        self._source, self._context = source, context
        self._timeline = Timeline(source, context.schedule, position, _partition_of)
        self._decoder = BarDecoder(source.fields, source.timezone)
        self._outages = Outages(source, self._timeline, self._why)
        self._saved: dict[int, dict[str, Any]] = position["partitions"] if position else {}
        self._partitions: dict[int, Partition] = {}
        self._ends: dict[int, Ends | None] = {}
        self._passed, self._woken = NEVER, 0.0
        self._polled, self._rest_until = time.monotonic(), 0.0
        self._deaf_seconds, self._renew_after = 0.0, 0.0
        self._catching_up = bool(self._saved)
        """Rows may be waiting from before this start, so lost brokers are not yet silence."""
        self._settings = consumer_settings(source)
        self._probe = TopicProbe(source, source.topic, self._settings)
        self._reader: Reader | None = None

    def poll(self) -> list[Batch]:
        if self.finished:
            return []
        if self._probe.fatal:
            raise self._probe.fatal
        now, moment = self._timeline.now(), time.monotonic()
        if self._probe.ends is not self._ends:
            self._take_note(self._probe.ends)
        fetched = self._reader is not None and self._reader.fetch()
        if not fetched and moment < self._rest_until:
            return []
        elapsed, self._polled = moment - self._polled, moment
        if elapsed > _HELD_UP_SECONDS:
            # The consumer may have been stopped too, so wait to hear from the brokers again.
            self._woken = moment - _HELD_UP_SECONDS / 2
        heard, stuck = self._read(moment)
        partitions, outages = self._partitions.values(), self._outages
        if self._source.stop_at_end and partitions and all(p.level for p in partitions):
            self.finished = True
            return self._timeline.finish()
        # Time in which this process was held up is not the brokers' fault.
        seconds = min(elapsed, _HELD_UP_SECONDS)
        outages.update(stuck, len(stuck) == len(partitions), seconds, self._catching_up)
        self._renew_if_deaf(stuck, moment, seconds)
        awaited = [p for p in partitions if p.number not in outages.left_behind]
        asked = min((p.ends.asked if p.ends else 0.0 for p in awaited), default=0.0)
        level = moment - asked < _FRESH_SECONDS and all(p.level for p in awaited)
        self._catching_up &= not level
        drained = self._silent or (level and asked > self._woken)
        drained = drained and not any(partition.queue.messages for partition in partitions)
        batches = self._timeline.batches(now, drained, self._times_passed(asked))
        if not (heard or batches):
            self._rest_until = moment + min(_REST_SECONDS * len(partitions), _HELD_UP_SECONDS / 2)
        elif not batches:
            batches = [Batch()]  # asks to be polled again at once
        return [replace(batch, progress=self._progress()) for batch in batches]

    def present(self) -> int | None:
        return self._timeline.present

    def position(self) -> Any:
        partitions = {number: p.position() for number, p in self._partitions.items()}
        return {**self._timeline.position(), "partitions": self._saved | partitions}

    def close(self) -> None:
        self._probe.close()
        if self._reader:
            self._reader.close()

    def _take_note(self, ends: dict[int, Ends | None]) -> None:
        self._ends, starting = ends, []
        first_start = not self._saved and not self._partitions
        self._catching_up |= first_start and bool(ends)
        start = OFFSET_END if first_start and self._source.start == "latest" else OFFSET_BEGINNING
        for number, found in (dict.fromkeys(self._saved if ends else ()) | ends).items():
            partition = self._partitions.get(number) or self._open(number, start)
            if found is not None:
                starting += [partition] * (partition.ends is None)
                partition.note(found, self._source.stop_at_end)
            if partition.is_refused():
                expired, news = partition.relocate()
                self._timeline.dropped["expired"] += expired
                if news:
                    self._timeline.notice(news, topic=news)
                starting.append(partition)
        if starting:
            self._start(starting)

    def _start(self, partitions: list[Partition]) -> None:
        settings = {**self._settings, "error_cb": self._probe.report}
        self._reader = self._reader or Reader(self._source, settings, len(self._partitions))
        queues = self._reader.start({p.number: (p.offset, p.epoch) for p in partitions})
        for partition in partitions:
            partition.queue = queues[partition.number]

    def _renew_if_deaf(self, stuck: list[int], moment: float, seconds: float) -> None:
        """A consumer may get nothing, and no error, from a leader that answers the probe.

        librdkafka's does so for good once a topic has been deleted and made again.
        """
        deaf = any(_is_fresh(self._partitions[number], moment) for number in stuck)
        self._deaf_seconds = self._deaf_seconds + seconds if deaf else 0.0
        overdue = self._deaf_seconds > self._outages.patience / 2
        if self._reader and overdue and moment > self._renew_after:
            self._reader.close()
            self._reader, self._renew_after = None, moment + _RENEW_SECONDS
            self._start([partition for partition in self._partitions.values() if partition.ends])

    def _open(self, number: int, start: int) -> Partition:
        name = f"{self._source.topic}-{number}"
        saved = self._saved.get(number, {"offset": start, "stop": None, "letters": (0, 0)})
        lane, letters = self._timeline.lane(name), DeadLetters(self._context.dead_letters, name)
        self._partitions[number] = Partition(number, name, lane, letters, saved)
        return self._partitions[number]

    def _read(self, moment: float) -> tuple[bool, list[int]]:
        """Whether any messages were read, and the partitions that give no sign of life."""
        heard, stuck = False, []
        chunk = min(_CHUNK, _ALL_CHUNKS // max(len(self._partitions), 1) + 1)
        recent = moment - min(_FRESH_SECONDS, self._source.lateness / SECOND / 2)
        for number, partition in self._partitions.items():
            offset, lane = partition.offset, partition.lane
            # One that is ahead of the others waits, so that what is held stays small.
            due = len(lane) < chunk or lane.time <= self._timeline.event_time or self._silent
            if self._reader and (messages := partition.take(self._reader, chunk * due)):
                self._add(partition, messages)
                heard = True
            partition.level = partition.is_level(recent)
            fresh = _is_fresh(partition, moment)
            done = partition.level and partition.stop is not None
            sound = done or (fresh and (partition.level or partition.queue.messages))
            if not sound and partition.offset == offset:
                stuck.append(number)
        return heard, stuck

    @property
    def _silent(self) -> bool:
        """The brokers have been out of reach for so long that it counts as silence."""
        return self._outages.topic_lost and not self._catching_up

    def _add(self, partition: Partition, messages: list[Any]) -> None:
        values = [message.value() for message in messages]
        if None in values:
            self._timeline.dropped["tombstone"] += values.count(None)
            messages = [message for message in messages if message.value() is not None]
            values = [message.value() for message in messages]

        def refuse(index: int, reason: str) -> None:
            offset = messages[index].offset()
            self._timeline.refuse(partition.letters, values[index], reason, offset=offset)

        rows, unfinished = self._decoder.decode(values, refuse)
        self._timeline.dropped["unfinished"] += unfinished
        self._timeline.add(partition.name, rows)
        partition.mark()

    def _times_passed(self, asked: float) -> dict[str, int]:
        """An empty partition has passed whatever the others already held `grace` ago.

        Anything newer may be one producer's burst, of which that partition's share is on its way.
        One that was left behind holds nothing up.
        """
        partitions, long_ago = self._partitions.values(), asked - self._source.grace / SECOND
        self._passed = max([self._passed, *(p.time_held_at(long_ago) for p in partitions)])
        passed = {partition.name: self._passed for partition in partitions if partition.level}
        if behind := [self._partitions[number] for number in self._outages.left_behind]:
            newest = max(partition.lane.time for partition in partitions)
            passed |= {p.name: newest for p in behind if not p.queue.messages}
        return passed

    def _why(self, number: int | None) -> str:
        if number is None and (self._probe.trouble or not self._partitions):
            return self._probe.trouble or "no answer"
        partition = self._partitions[number or 0]
        if partition.number not in self._ends:
            return "the topic no longer has it"
        if trouble := self._probe.troubles.get(partition.number) or partition.queue.trouble:
            return trouble
        if self._reader and self._reader.withholds(partition.number):
            return f"a transaction is open at offset {partition.offset:,}: check its producer"
        return self._probe.trouble or "no answer"

    def _progress(self) -> float | None:
        if not self._source.stop_at_end:
            return None
        spans = [(p.ends.low, p.offset, p.stop or 0) for p in self._partitions.values() if p.ends]
        read = sum(max(offset - low, 0) for low, offset, _ in spans)
        return min(read / max(sum(stop - low for low, _, stop in spans), 1), 1.0)
