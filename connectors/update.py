"""What the dataflow hands to every sink, and what an output says back."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from stalewatch.core.alerts.alert import Alert
from stalewatch.core.result import Result


@dataclass(frozen=True)
class MarketUpdate:
    """A market's news: a closed bar's result, or only fresh counts."""

    market: str
    result: Result | None = None
    ready: bool = False
    open_alerts: tuple[Alert, ...] = ()
    """These two are the monitor's own with no `result`, as after a restart at night."""
    rows_read: int = 0
    """Rows since the run began, dropped ones included."""
    dropped: Mapping[str, int] = field(default_factory=dict)
    """Rows dropped since the run began, by reason."""
    step_seconds: float = 0.0
    """How long the monitor took over this bar."""
    watermark: int | None = None
    """Every bar that ends by this time has closed. It also moves while the market is shut."""
    market_open: bool = False
    """Whether the market trades at `watermark`."""
    notices: tuple[str, ...] = ()
    """From the source and the calendar. The monitor's own are in `result`."""
    progress: float | None = None
    final: bool = False
    past_until: int = 0
    """Said once: the bars up to this time come from a vendor's history."""
    reference_read: int | None = None
    """None with no second source. Its counts stay apart from those on which people are paged."""
    reference_dropped: Mapping[str, int] = field(default_factory=dict)
    positions_at: int | None = None
    """When the last good update of a live market's positions was written."""
    positions_failing: bool = False
    """The latest was refused, or their source cannot be read."""


@dataclass(frozen=True)
class OutputStatus:
    """How a market's messages to Kafka, or to one notification target, are faring."""

    market: str
    output: str
    pending: int
    lost: int
    """Since the process started."""
    failing: bool
    notices: tuple[str, ...] = ()
