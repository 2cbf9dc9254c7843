"""The price at which each symbol is marked, and the move that a stale mark hides."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..covariance.estimate import CovarianceEstimate
from ..covariance.matrix import Covariance
from ..grid.prices import Observation
from ..state import SYMBOLS, Array, Stateful, per_symbol, stored

_BREAK_DAYS = 0.25  # a break's variance in trading days, until prices after it show better
_FEW_GAPS = 5
_MEDIAN_SQUARE = 0.455  # of a normal draw


class Hidden(NamedTuple):
    """The log return from each mark to the true price."""

    mean: Array
    own: Array
    shared: Array
    """The variance around it: the symbol's own, and that of the factors, which does not
    diversify away."""


class Marks(Stateful):
    price = per_symbol("price", np.nan)
    """The last that was not suspect."""
    base = per_symbol("base", np.nan)
    """The mark when the trading day began, or else its first."""
    day = stored("day", -1)

    def restart(self) -> None:
        self.price, self.base = np.full((2, len(self.price)), np.nan)
        self.day = -1

    def update(self, bar: Observation, suspect: Array) -> Array:
        """Returns the marks as they were."""
        before, self.price = self.price, bar.close
        if np.count_nonzero(suspect):
            self.price = np.where(suspect, before, bar.close)
        if bar.time.day != self.day:
            self.day, self.base = bar.time.day, before
        if np.count_nonzero(unset := np.isnan(self.base)):
            self.base = np.where(unset, self.price, self.base)
        return before


class HiddenMoves(Stateful):
    """The covariance estimator implies a move only while it follows a symbol's gap, and it lets
    go at a break or a suspect price. The mark is then as stale as ever, so the move is carried."""

    followed = per_symbol("followed", shape=(3, SYMBOLS))
    carried = per_symbol("carried", shape=(3, SYMBOLS))
    """Each is a `Hidden`."""
    break_unseen = stored("break_unseen", False)

    def restart(self) -> None:
        self.followed, self.carried = np.zeros((2, *self.carried.shape))
        self.break_unseen = False

    def over_break(
        self, bar: Observation, gaps: Array, expected: Callable[[Array, Array], Array]
    ) -> Array | None:
        """On the first bar with prices after a break: each symbol's move over it, as the others'
        `gaps` imply. Ask before the estimator sees the bar."""
        self.break_unseen |= bar.time.after_break
        if not (self.break_unseen and np.isfinite(gaps).any()):
            return None
        self.break_unseen = False
        return expected(gaps, np.zeros(len(gaps), bool))

    def update(
        self,
        bar: Observation,
        suspect: Array,
        same_tick: Array,
        renewed: Array,
        expected: Array,
        over_break: tuple[Array, Array] | None,
        estimate: CovarianceEstimate,
        spot: Covariance,
    ) -> Hidden:
        """`over_break` has the gaps, and what `over_break` made of them."""
        lost = suspect | np.isnan(bar.log_return)
        carried = self.carried * ~renewed
        blind: Array | float = 0.0
        if np.count_nonzero(waiting := lost > renewed):
            systematic, running = spot.variances() - spot.specific, waiting > bar.shut
            unseen = not np.count_nonzero(renewed)
            step = [expected * (not bar.time.after_break), spot.specific, systematic * unseen]
            carried += self.followed * waiting + np.array(step) * running
            break_bars = _BREAK_DAYS * bar.time.slots
            if over_break is not None:
                carried[0] += over_break[1] * running
                carried[1] += spot.specific * running * _bars_worth(*over_break, spot, break_bars)
            elif self.break_unseen:
                blind = break_bars * running
        shared = np.maximum(estimate._shared_variance, 0)
        said = np.array([estimate.implied_return, estimate.implied_sd**2 - shared, shared])
        # A new trade at the same tick is as fresh a mark as one at another, bounce and all.
        self.followed = np.where((bar.stale == 1) > (lost | same_tick), said, 0.0)
        self.carried = carried
        mean, own, shared = self.followed + carried
        if self.break_unseen:
            own, shared = (
                own + blind * spot.specific,
                shared + blind * spot.systematic().variances(),
            )
        return Hidden(mean, np.maximum(own, 0), shared)


def _bars_worth(gaps: Array, implied: Array, spot: Covariance, otherwise: float) -> float:
    """How many bars of their own variance the symbols showed over a break."""
    known = np.isfinite(gaps) & (spot.specific > 0)
    if np.count_nonzero(known) < _FEW_GAPS:
        return otherwise
    squares = (gaps - implied)[known] ** 2 / spot.specific[known]
    return max(float(np.median(squares)) / _MEDIAN_SQUARE, 1.0)
