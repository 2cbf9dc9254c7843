"""All that the dataflow needs to know about one market."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from stalewatch.connectors.calendars import Calendar
from stalewatch.connectors.feeds.feed import Feed
from stalewatch.connectors.feeds.positions.update import PositionReader
from stalewatch.core.alerts.detectors.limit import Limits
from stalewatch.core.errors import StalewatchError
from stalewatch.core.grid.durations import format_duration
from stalewatch.core.grid.schedule import Schedule
from stalewatch.core.monitor import Monitor
from stalewatch.core.positions import Positions
from stalewatch.core.settings import Settings
from stalewatch.core.state import State

from .reference import Reference


@dataclass
class Pace:
    """What later steps tell the source. Bytewax itself holds a source back only once an epoch."""

    has_due_bars: bool = True
    """The closer may have more bars to hand on, so it needs a turn and no rows."""
    under_way: bool = False
    """The closer has yet to get the last delivery. Only a cluster can hold one up."""
    next_bar_at: float = 0.0
    """When a paced market may go on, by `time.monotonic`."""
    between_bars: Callable[[], None] = lambda: None
    """Work that no result is waiting for."""


@dataclass(frozen=True, kw_only=True)
class Market:
    name: str
    calendar: Calendar
    schedule: Schedule
    settings: Settings
    open_feed: Callable[[Any], Feed]
    """From a saved position, or from None."""
    source: State
    """What is read. A run resumes only on the same source."""
    live: bool = False
    folder: Path | None = None
    """A live market's own, in the state folder."""
    wait: int = 0
    """How long after its end a live bar may still be open."""
    close_early: bool = False
    speed: float | None = None
    """Bars after warm-up come this many times faster than they did. None is flat out."""
    model: State | None = None
    in_sample: bool = False
    positions: Positions | None = None
    open_positions: Callable[[Any], PositionReader] | None = None
    """Of those that may change, which come with the bars."""
    limits: Limits | None = None
    expected: tuple[str, ...] = ()
    """The symbols subscribed to. Empty where the source has no list, or a wildcard."""
    covariates: tuple[str, ...] = ()
    """The names of the user's own."""
    groups: Mapping[str, Sequence[str]] | None = None
    reference: Reference | None = None
    history: Callable[[], State] | None = None
    """The states that the steps start from, by step, when there is no snapshot."""
    pace: Pace = field(default_factory=Pace)

    def __post_init__(self) -> None:
        """Refuse a model that does not suit now, not at a first bar that may be hours away."""
        if not self.model:
            return
        monitor = self.monitor()
        if (known := monitor.prices.extra_covariates.shape[1]) != len(self.covariates):
            raise StalewatchError(
                f"covariates: the model was fitted with {known}, and {self.name} has "
                f"{len(self.covariates)}; name the same ones in the same order, or fit again"
            )
        names = self.model.get("covariate_names", self.covariates)
        if [name.casefold() for name in names] != [name.casefold() for name in self.covariates]:
            raise StalewatchError(
                f"covariates: the model was fitted with {', '.join(names)}, and {self.name} has "
                f"{', '.join(self.covariates)}; name the same ones in the same order, or fit again"
            )
        if monitor.interval != self.schedule.interval:
            raise StalewatchError(
                f"{self.name} has {format_duration(self.schedule.interval)} bars, but the model "
                f"was fitted on {format_duration(self.model['interval'])} bars: use that interval, "
                "or fit again"
            )

    def monitor(self) -> Monitor:
        return Monitor(
            self.settings,
            model=self.model,
            positions=self.positions,
            expected=self.expected,
            limits=self.limits,
        )

    def identity(self) -> State:
        """What a saved state must agree with. Holidays and symbols' hours move no bar's place."""
        return {
            "calendar": self.calendar.name,
            "hours": self.calendar.rules.usual_week(),
            "interval": format_duration(self.schedule.interval),
            "settings": asdict(self.settings),
            "source": self.source,
        }

    def manifest_entry(self) -> State:
        entry = {**self.identity(), "zone": self.calendar.zone, "in_sample": self.in_sample}
        return entry | {"covariates": list(self.covariates)} if self.covariates else entry
