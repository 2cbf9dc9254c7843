"""What a user can choose about a topic of positions. Importing this needs no Kafka client."""

from typing import Literal

from ..kafka.options import KafkaTopic
from ..options import Zone


class KafkaPositions(KafkaTopic):
    type: Literal["kafka"]
    timezone: Zone | None = None
    """The zone of a `ts` that carries no offset."""
