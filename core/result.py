"""What the monitor says about one bar."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from . import display
from .alerts.alert import Alert
from .covariance.estimate import CovarianceEstimate
from .grid.bars import BarTime
from .grid.reasons import NAMES
from .risk.portfolio import PortfolioRisk
from .staleness.forecast.scoring import ForecastScore
from .state import Array


def _none() -> Array:
    return np.zeros(0, dtype=np.int8)


@dataclass(frozen=True)
class Result:
    """Arrays have one entry per symbol unless noted, and later bars never change them."""

    time: BarTime
    symbols: tuple[str, ...]
    """The same object from bar to bar, until a symbol joins or retires."""
    ready: bool
    """False during warm-up: `p`, its interval and `factors` mean nothing, and only a silent
    feed or a symbol that never arrives raises an alert."""
    warmup: float
    """How far warm-up has come, from 0 to 1."""
    stale: Array
    """1 stale, 0 moved, -1 undefined (int8)."""
    log_return: Array
    """0 where stale. NaN where it would span a break, or the symbol has no earlier price."""
    stale_bars: Array
    """Stale bars since the price last moved."""
    warming_up: Array
    """True for a symbol too new to have fitted loadings or to raise an alert."""
    p: Array
    """The staleness probability after seeing the bar."""
    p_low: Array
    p_high: Array
    """The 95% interval of `p`."""
    p_forecast: Array
    """The staleness probability stated before the bar arrived."""
    factors: Array
    """The staleness factors, shape (r_g,)."""
    stale_share: float
    """The share of symbols that are stale. NaN where undefined."""
    usual_share: float
    """What that share usually is at this time of day."""
    covariance: CovarianceEstimate
    risk: PortfolioRisk | None
    """None with no positions."""
    alerts: tuple[Alert, ...]
    """The alerts that fired or resolved on this bar."""
    open_alerts: tuple[Alert, ...]
    score: ForecastScore
    refits: int
    failed_refits: int
    notices: tuple[str, ...]
    """Things to tell the operator, such as a failed refit or a retired symbol."""
    variance_ratio: Array = field(default_factory=_none)
    """Predicted variance over what hourly returns later showed. NaN until there are enough."""
    market_variance_ratio: float = np.nan
    """The same for the equal-weight portfolio."""
    close: Array = field(default_factory=_none)
    """The last price, however old."""
    expected_return: Array = field(default_factory=_none)
    """This bar's log return, as the other symbols imply it."""
    suspect: Array = field(default_factory=_none)
    """The price is late or wrong, though it may move."""
    delay_checked: Array = field(default_factory=_none)
    """False where the other symbols say too little about this one to show a delay."""
    reference_close: Array = field(default_factory=_none)
    """The second source's price that came with this bar. NaN where there is none."""
    books: Mapping[str, PortfolioRisk] = field(default_factory=dict, kw_only=True)
    """By name. The first is `total`, which is `risk`."""
    _reasons: Array = field(default_factory=_none)
    _hours: tuple[str, ...] = ()
    """The hours that have been learnt, in words."""

    @property
    def stale_reason(self) -> Array:
        """Why a price stood still, as text. Empty where it moved, or has no earlier price."""
        return np.array(NAMES)[self._reasons]

    @property
    def noise(self) -> Array:
        """The standard deviation of a log price around the true one: rounding and bounce."""
        return self.covariance.noise

    def _repr_html_(self) -> str:
        when = np.datetime_as_string(np.datetime64(self.time.start, "ns"), "auto", "UTC")
        caption = f"The bar at {when}: {len(self.symbols):,} symbols"
        if not self.ready:
            return display.table(caption, ["warm-up"], [[f"{self.warmup:.0%} done"]])
        figures: dict[str, object] = {
            name: vars(self)[name] for name in ("stale_share", "usual_share")
        }
        if self.risk:
            figures[f"value_at_risk ({self.risk.unit})"] = self.risk.value_at_risk
        names = "close", "stale_bars", "stale_reason", "p", "p_low", "p_high"
        stalest = np.lexsort((-self.p, -self.stale_bars))[: display.ROWS]
        columns = [getattr(self, name)[stalest].tolist() for name in names]
        rows = zip([self.symbols[row] for row in stalest], *columns, strict=True)
        alerts = [(alert.kind, alert.message) for alert in self.open_alerts[: display.ROWS]]
        return (
            display.table(caption, figures, [figures.values()])
            + display.table("The stalest", ("symbol", *names), rows)
            + display.table(f"Open alerts: {len(self.open_alerts):,}", ("kind", "message"), alerts)
        )
