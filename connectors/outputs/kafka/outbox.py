"""One market's messages, kept until the brokers have acknowledged them."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from threading import Event
from typing import TYPE_CHECKING, Any

from stalewatch.connectors.update import MarketUpdate, OutputStatus
from stalewatch.core.result import Result
from stalewatch.core.state import State

from .messages import alert_messages, result_messages

if TYPE_CHECKING:
    from .writer import KafkaWriter

RESULT_BYTES = 64 << 20
"""For a process. Alerts have room of their own, so that no result can push one out."""
ALERT_BYTES = 4 << 20
DOWN_SECONDS = 5.0
"""Brokers that acknowledge nothing for this long are down, not slow."""
_RETRY_SECONDS = 1.0
_REPEAT_SECONDS = 600.0
_NEVER_ACCEPTED = ("MSG_SIZE_TOO_LARGE", "RECORD_LIST_TOO_LARGE", "INVALID_RECORD")


@dataclass(slots=True)
class _Sent:
    value: bytes
    reported: bool = False
    error: Any = None

    def report(self, error: Any) -> None:
        self.reported, self.error = True, error

    @property
    def must_go_again(self) -> bool:
        return self.error is not None and self.error.name() not in _NEVER_ACCEPTED


class _Queue:
    """The messages for one topic, in order: first those that are on their way, then the rest."""

    def __init__(self, topic: str, room: int, encode: Callable[[str, Result], list[bytes]]) -> None:
        self.topic, self.room, self.encode = topic, room, encode
        self.lost, self.why_lost = 0, ""
        self._sent: deque[_Sent] = deque()
        self._unsent: deque[bytes] = deque()
        self._bytes = 0
        self._moved_at = self._retry_at = 0.0

    def __len__(self) -> int:
        return len(self._sent) + len(self._unsent)

    @property
    def is_full(self) -> bool:
        return self._bytes > self.room

    @property
    def is_stuck(self) -> bool:
        return len(self) > 0 and time.monotonic() - self._moved_at > DOWN_SECONDS

    def values(self) -> list[bytes]:
        return [*(sent.value for sent in self._sent), *self._unsent]

    def extend(self, values: list[bytes]) -> None:
        if not self:
            self._moved_at = time.monotonic()
        self._unsent.extend(values)
        self._bytes += sum(map(len, values))

    def make_room(self) -> None:
        while self.is_full and self._unsent:
            self._bytes -= len(self._unsent.popleft())
            self.lost, self.why_lost = self.lost + 1, "no room was left for the oldest"

    def advance(self, writer: "KafkaWriter", key: str) -> None:
        """One round at a time: a second would overtake the first if the brokers refused that."""
        self._settle()
        if self._sent or time.monotonic() < self._retry_at:
            return
        # Half, since what the producer holds cannot give way to newer messages.
        allowance = self.room // 2
        while self._unsent and allowance > 0:
            sent = _Sent(self._unsent[0])
            try:
                writer.send(self.topic, key, sent.value, sent.report)
            except BufferError:
                return
            self._sent.append(sent)
            allowance -= len(self._unsent.popleft())
            if sent.must_go_again:
                return

    def _settle(self) -> None:
        while self._sent and self._sent[0].reported and not self._sent[0].must_go_again:
            done = self._sent.popleft()
            self._bytes -= len(done.value)
            if done.error is not None:
                self.lost, self.why_lost = self.lost + 1, done.error.str()
            self._moved_at = time.monotonic()
        if self._sent and all(sent.reported for sent in self._sent):
            # All that followed a failure goes again too, so that the topic ends in order.
            self._unsent = deque(self.values())
            self._sent.clear()
            self._retry_at = time.monotonic() + _RETRY_SECONDS


class KafkaOutbox:
    """Runs on the dataflow's thread. `markets` is how many share the process's room."""

    name = "kafka_output"
    required = True

    def __init__(self, writer: "KafkaWriter", market: str, markets: int, stop: Event) -> None:
        self.patience = writer.timeout
        self._writer, self._market, self._stop = writer, market, stop
        self._queues: dict[str, _Queue] = {}
        if topic := writer.options.alerts_topic:
            self._queues["alerts"] = _Queue(topic, ALERT_BYTES, alert_messages)
        if topic := writer.options.results_topic:
            self._queues["results"] = _Queue(topic, RESULT_BYTES // markets, result_messages)
        self._failing = False
        self._told_lost: dict[str, tuple[int, float]] = {}

    def restore(self, state: State) -> None:
        for kind, queue in self._queues.items():
            queue.extend(state.get(kind, []))

    def state(self) -> State:
        self._advance()
        return {kind: queue.values() for kind, queue in self._queues.items()}

    def post(self, update: MarketUpdate, is_history: bool) -> None:
        if update.result is None:
            return
        for queue in self._queues.values():
            queue.extend(queue.encode(self._market, update.result))
            self._advance()
            # History can outrun healthy brokers, and must lose nothing by it. No live bar waits.
            while is_history and queue.is_full and not (queue.is_stuck or self._stop.is_set()):
                self._advance(0.05)
            if queue.is_stuck or not is_history:
                queue.make_room()

    def finish(self) -> None:
        """Nothing is held back."""

    def poll(self) -> OutputStatus:
        self._advance()
        queues = self._queues.values()
        pending, lost = sum(map(len, queues)), sum(queue.lost for queue in queues)
        notices = tuple(self._news())
        return OutputStatus(self._market, self.name, pending, lost, self._failing, notices)

    def _advance(self, seconds: float = 0) -> None:
        self._writer.poll(seconds)
        for queue in self._queues.values():
            queue.advance(self._writer, self._market)

    def _news(self) -> Iterator[str]:
        stuck = [queue.topic for queue in self._queues.values() if queue.is_stuck]
        trouble = self._writer.trouble or "no answer"
        if stuck and not self._failing:
            yield (
                f"cannot write to the Kafka topic {stuck[0]} ({trouble}). "
                "Monitoring goes on, and messages wait"
            )
        if self._failing and not stuck:
            yield "Kafka takes messages again"
        self._failing = bool(stuck)
        for kind, queue in self._queues.items():
            told, quiet_until = self._told_lost.get(kind, (0, 0.0))
            if queue.lost > told and time.monotonic() >= quiet_until:
                self._told_lost[kind] = (queue.lost, time.monotonic() + _REPEAT_SECONDS)
                yield (
                    f"{kind} for Kafka have been lost, {queue.lost:,} so far ({queue.why_lost}). "
                    "The output folder has them"
                )
