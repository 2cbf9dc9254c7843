"""A process's one Kafka producer. Brokers that are away are no error: they may come back."""

import time
from collections.abc import Callable
from typing import Any

from confluent_kafka import KafkaException, Producer

from stalewatch.core.errors import StalewatchError

from .options import KafkaOutput

CHECK_SECONDS = 3.0
_DEFAULTS = {"max.in.flight.requests.per.connection": 1}
_TIMEOUT_NAMES, _TIMEOUT_SECONDS = ("message.timeout.ms", "delivery.timeout.ms"), 120.0


class KafkaWriter:
    def __init__(self, options: KafkaOutput) -> None:
        self.options = options
        self.trouble = ""
        """librdkafka's latest complaint."""
        self._refusal: StalewatchError | None = None
        settings = {**_DEFAULTS, **options.client_settings()}
        self.timeout = _take_timeout(settings)
        # librdkafka expires messages one by one, and would deliver the younger before the older.
        settings["message.timeout.ms"] = 0
        settings |= {"allow.auto.create.topics": False, "delivery.report.only.error": False}
        self._producer = options.connect(lambda: Producer({**settings, "error_cb": self._note}))

    def check(self) -> str | None:
        """Refuse what the brokers refuse. Gives a notice if they do not answer."""
        unchecked, deadline = self.options.topics(), time.monotonic() + CHECK_SECONDS
        while unchecked and (left := deadline - time.monotonic()) > 0:
            topic, seconds = unchecked[0], min(left + 0.1, 1.0)  # a refusal comes only by `poll`
            try:
                error = self._producer.list_topics(topic, seconds).topics[topic].error
            except KafkaException as failure:
                error = failure.args[0]
            if error is None:
                unchecked.pop(0)
                continue
            if error.name() in ("UNKNOWN_TOPIC_OR_PART", "TOPIC_EXCEPTION"):
                raise StalewatchError(
                    f"Kafka has no topic {topic!r}: create it, or correct the name"
                )
            self._note(error)
            self.poll(0.1)
            if self._refusal:
                raise self._refusal
        if not unchecked:
            return None
        return (
            f"cannot reach Kafka at {', '.join(self.options.brokers)} to write ({self.trouble}): "
            "check kafka_output.brokers. Monitoring starts, and messages wait"
        )

    def send(self, topic: str, key: str, value: bytes, report: Callable[[Any], None]) -> None:
        """`report` gets None or an error, now or in a later `poll`. A full queue: BufferError."""

        def reported(error: Any, _: object = None) -> None:
            if error is not None:
                self._note(error)
            report(error)

        try:
            self._producer.produce(topic, value, key.encode(), on_delivery=reported)
        except KafkaException as failure:
            reported(failure.args[0])

    def poll(self, seconds: float = 0) -> None:
        self._producer.poll(seconds)

    def close(self) -> None:
        self._producer.purge(blocking=False)
        self._producer = None  # its callback refers back to us, so it would never be freed

    def _note(self, error: Any) -> None:
        self._refusal = self._refusal or self.options.refusal(error, ever_connected=False)
        if error.name() != "_ALL_BROKERS_DOWN" or not self.trouble:
            self.trouble = self.options.describe(error)


def _take_timeout(settings: dict[str, Any]) -> float:
    """Remove the setting, which has two names. Gives its seconds, where 0 stands for no limit."""
    seconds = _TIMEOUT_SECONDS
    for name in _TIMEOUT_NAMES:
        if (value := settings.pop(name, None)) is None:
            continue
        if not value.strip().isdecimal():
            raise StalewatchError(
                f"bad Kafka client setting: give {name} as whole milliseconds, or 0 for no limit"
            )
        seconds = int(value) / 1000 or float("inf")
    return seconds
