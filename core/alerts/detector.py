"""What a detector is, and what the detectors tell each other about a bar."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..grid.bars import BarTime
from ..grid.prices import Observation
from ..settings import Settings
from ..staleness.forecast.forecaster import Forecast
from ..state import Array, Stateful
from .alert import Alert
from .runs import Runs


@dataclass(slots=True)
class Case:
    """One bar under judgement. Arrays have an entry per symbol."""

    bar: Observation
    forecast: Forecast
    expected: Array
    """Each symbol's log return, as the other symbols imply it."""
    runs: Runs
    ready: bool
    """Warm-up is over."""
    watched: Array
    """Seen for long enough to know what is usual for them."""
    was_frozen: Array

    # What `measure` may change, for the detectors that come later.
    frozen: Array
    """Held still by an incident: not to be learnt from."""
    alerted: Array
    """Under an alert of their own."""
    covered: Array
    """Accounted for by a wider alert, and so to raise none of their own."""
    suspect: Array
    """Moving, but not to be trusted: not to be learnt from either."""
    failing: Array
    """Under an alert for a lasting decline."""
    delay_checked: Array
    """The other symbols say enough about it to show a delay."""
    incident: bool = False
    """Nothing at all is to be learnt from this bar."""
    taken_back: Array | None = None
    """How many earlier bars have just turned out to be part of an incident."""
    alerts: list[Alert] = field(default_factory=list)
    """Announced so far."""
    notices: list[str] = field(default_factory=list)

    def inactive_rates(self) -> Array:
        """Each symbol's chance of a missing or repeated bar, which is 1 if frozen or shut."""
        return np.maximum(self.runs.inactive_rate(), self.frozen | self.bar.shut)


class Kind(Stateful):
    """Raises one kind of alert."""

    KIND: ClassVar[str]
    SEVERITY: ClassVar[str]
    LABEL: ClassVar[str]
    """Its name on the page."""
    NOUN: ClassVar[str]
    """What the report counts."""
    HEADLINE: ClassVar[str]
    """What the page says while it is open. `{symbols}` stands for their number."""

    def _alert(
        self, time: BarTime, firing: bool, words: str, symbol: str | None = None, **keys: Any
    ) -> Alert:
        state = "firing" if firing else "resolved"
        message = f"{symbol} {words}" if symbol else words
        return Alert(time.start, self.KIND, symbol, state, self.SEVERITY, message, **keys)


class Detector(Kind, ABC):
    """On each bar all detectors measure, then announce, then learn."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    @abstractmethod
    def measure(self, case: Case) -> None: ...

    @abstractmethod
    def announce(self, case: Case) -> list[Alert]:
        """The alerts that fire or resolve on this bar."""

    @abstractmethod
    def restart(self) -> None:
        """Forget where the feed stood, and keep what was learnt."""

    def learn(self, case: Case) -> None:
        """Take the bar as part of normal history. Not called during an incident."""

    def calibrate(self, time: BarTime) -> None:
        """Warm-up has just ended."""

    def forget_runs(self) -> None:
        """The runs seen so far are no guide to later ones."""

    def retire(self, time: BarTime, symbols: tuple[str, ...], gone: Array) -> list[Alert]:
        """Resolve the alerts of symbols that are about to be dropped."""
        return []
