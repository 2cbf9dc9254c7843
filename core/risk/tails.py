"""How many volatilities a book loses on a bad stretch, from its own past standardised returns.

Sizes are counted in a histogram, gains with losses. Its tail is too thinly filled to be read
directly, so a generalised Pareto law takes over from the level that enough returns have passed.
"""

import math
from statistics import NormalDist

import numpy as np

from ..covariance.estimate import CovarianceEstimate
from ..settings import Settings
from ..state import Array, Stateful, per_symbol, realign, stored

ENOUGH = 20  # returns that do not overlap, here and below
_MEMORY = 1000
_IN_TAIL, _WIDEST_TAIL = 40, 0.2
_SHAPE = 0.15  # tails like Student's with 7 degrees of freedom
_LARGEST = 4.0  # times the tail's start: one bad print must not set the quantile for weeks
_LEAST = 0.8  # of the normal law's, since marks that stand still look calm
_EDGES = np.geomspace(0.02, 100, 129)
_STEP = math.log(_EDGES[1] / _EDGES[0])
_SETTLING_BARS = 100  # the first variances are guesses
_REFRESH_BARS = 10
_MARKET_STRIDE = 30  # bars, at least, between matrices that no book asked for


class MarketTails(Stateful):
    """The equal-weight portfolio's sizes, which stand in for those that a new book lacks."""

    counts = stored("counts", np.zeros(len(_EDGES) - 1))
    horizon = stored("horizon", 0)
    bars = stored("bars", 0)
    members = per_symbol("members", False)
    pending = stored("pending", [0.0, 0.0])
    """The return so far, and its predicted standard deviation."""

    def restart(self) -> None:
        self.pending = [0.0, 0.0]

    def add(self, log_return: Array, estimate: CovarianceEstimate, horizon: int) -> None:
        """For each bar that has returns."""
        if horizon != self.horizon:  # a model may have been fitted for another
            self.horizon, self.counts, self.pending = horizon, 0 * self.counts, [0.0, 0.0]
        age = self.bars % max(horizon, _MARKET_STRIDE)
        self.bars += 1
        if age < horizon:
            self.pending[0] += float(log_return.sum(where=self.members & np.isfinite(log_return)))
        if age == horizon - 1 and all(self.pending):
            self.counts = self.counts * (1 - 1 / _MEMORY)
            self.counts[_bins(np.array(self.pending[0] / self.pending[1]))] += 1
        if self.bars % max(horizon, _MARKET_STRIDE) == 0 and self.bars > _SETTLING_BARS:
            self.members = np.isfinite(log_return)
            variance = estimate.spot().dot(self.members.astype(float)).sum(where=self.members)
            self.pending = [0.0, math.sqrt(horizon * max(variance, 0))]


class Tails(Stateful):
    """Arrays have a row for each book. A window starts on every bar, and passes over breaks."""

    counts = stored("counts", np.zeros((0, len(_EDGES) - 1)))
    multiples = stored("multiples", np.zeros((0, 3)))
    """Value at risk and expected shortfall in volatilities, and whether they are empirical."""
    windows = stored("windows", np.zeros((0, 4, 0)))
    """For each that is open: what it has made, what scales a bar's profit to the holdings that
    it began with, and the volatility and value at risk that were stated then."""
    bars = stored("bars", 0)

    def __init__(self, settings: Settings) -> None:
        self._horizon, self._confidence = settings.horizon_bars, settings.confidence
        self.restart()

    def restart(self) -> None:
        self.windows = np.full((len(self.counts), 4, self._horizon), np.nan)
        self.multiples = np.full((len(self.counts), 3), np.nan)

    def follow(self, source: Array) -> None:
        """A change of books, as `reindex` is one of symbols."""
        self.counts = realign(self.counts, source, 0)
        self.multiples = realign(self.multiples, source, np.nan)
        self.windows = realign(self.windows, source, np.nan)

    def add(self, made: Array | None, market: MarketTails) -> Array:
        """Take in what each book `made`, or None on a bar with no returns. Gives what the window
        that it ends has made, and the value at risk that was stated for that."""
        if made is None:
            return np.full((2, len(self.counts)), np.nan)
        self.bars += 1
        self.windows[:, 0] += self.windows[:, 1] * made[:, None]
        total, _, volatility, stated = self.windows[:, :, self.bars % self._horizon].T.copy()
        if market.bars > _SETTLING_BARS + self._horizon:
            (books,) = ((volatility > 0) & (np.abs(total) > 0)).nonzero()
            self.counts[books] *= 1 - 1 / (_MEMORY * self._horizon)
            self.counts[books, _bins(total[books] / volatility[books])] += 1 / self._horizon
        if self.bars % _REFRESH_BARS == 0:
            self.multiples[:] = np.nan
        return np.where(np.isfinite(total) & (stated > 0), [total, stated], np.nan)

    def resize(self, ratio: Array) -> None:
        """Trades have multiplied each book's risk by that, which is NaN if it was or is flat."""
        self.windows[:, 1] /= ratio[:, None]

    def read(self, market: MarketTails) -> Array:
        if np.isnan(self.multiples[:, 0]).any():
            lacking = np.maximum(2 * ENOUGH - self.counts.sum(axis=1, keepdims=True), 0)
            lent = market.counts * np.minimum(lacking / max(market.counts.sum(), 1), 1)
            fresh = _multiples(self.counts + lent, self._confidence)
            self.multiples = np.where(np.isnan(self.multiples), fresh, self.multiples)
        return self.multiples.T.copy()

    def start(self, volatility: Array, value_at_risk: Array | float) -> None:
        """Open the window that follows this bar."""
        window = self.windows[:, :, self.bars % self._horizon].T
        window[0], window[1], window[2], window[3] = 0, 1, volatility, value_at_risk


def _bins(standardised: Array) -> Array:
    return _EDGES[1:-1].searchsorted(np.abs(standardised))


def _multiples(counts: Array, confidence: float) -> Array:
    law, chance = NormalDist(), 2 * (1 - confidence)
    quantile = law.inv_cdf(confidence)
    normal = np.array([quantile, 2 * law.pdf(quantile) / chance, 0])
    multiples, seen = np.tile(normal, (len(counts), 1)), counts.sum(axis=1)
    if (enough := seen >= ENOUGH).any():
        shares = counts[enough] / seen[enough, None]
        tail = np.maximum(np.minimum(_IN_TAIL / seen[enough], _WIDEST_TAIL), chance)[:, None]
        above = shares[:, ::-1].cumsum(axis=1)[:, ::-1] - shares
        in_tail = np.clip(tail - above, 0, shares)
        rows, at = np.arange(len(shares)), (above >= tail).sum(axis=1)
        start = _EDGES[at + 1] * np.exp(-_STEP * in_tail[rows, at] / shares[rows, at])
        sizes = np.clip(_EDGES[:-1] * math.exp(_STEP / 2), start[:, None], None)
        sizes = np.minimum(sizes, _LARGEST * np.maximum(start, 1)[:, None])
        excess = (in_tail / tail * sizes).sum(axis=1) - start
        growth = (tail[:, 0] / chance) ** _SHAPE
        value_at_risk = start + excess * (1 - _SHAPE) * (growth - 1) / _SHAPE
        found = np.c_[value_at_risk, value_at_risk + excess * growth, np.ones(len(start))]
        multiples[enough] = np.maximum(found, _LEAST * normal)
    return multiples
