"""What a user can choose about a Kafka source. Importing this needs no Kafka client."""

from typing import Literal

from ..options import JsonSource
from .client import KafkaClient, Topic


class KafkaTopic(KafkaClient):
    topic: Topic


class KafkaSource(KafkaTopic, JsonSource):
    start: Literal["earliest", "latest"] = "earliest"
    """Where to begin when there is no saved position."""
    stop_at_end: bool = False
    """Read what the topic holds at the start, by event time, and finish."""

    def origin(self) -> str:
        return f"Kafka topic {self.topic}"
