"""The fast memory of `gap`: how volatile the factors and each symbol are now."""

import math

import numpy as np

from stalewatch.core.numerics.algebra import upper_root
from stalewatch.core.numerics.kernels import kernel
from stalewatch.core.state import Array, Stateful, stored

from .factor_path import LAGS
from .loadings import MEMORY

LONGEST_GAP = 4  # times the usual one. A halt is one observation, however long it lasts.
_MEDIUM_MEMORY = 300  # steps
# How far the window is believed over the longer memories. Chosen on the real panels.
_MARKET_WINDOW_WEIGHT = 0.9  # for the first factor's variance
_OTHERS_WINDOW_WEIGHT, _LEVEL_WEIGHT = 0.7, 0.3  # for the others' mean; the rest follows ψ's level
_WINDOW_WEIGHT = 0.3  # for the shape of the matrix
_CALMEST_WINDOW = 0.02  # of the usual variance, so that a still window is not taken for no risk
_MOST_UNUSED = 100.0  # times the size of the factors in use
_LEVEL_PRIOR_BARS = 5


@kernel
def rescale(matrix: Array, first: float, others: float, scaled: Array) -> None:
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            scaled[row, column] = matrix[row, column] * scaling(first, others, row, column)


def scaling(first: float, others: float, row: int, column: int) -> float:
    """What multiplies an entry of the factors' covariance, when the first one's variance is
    multiplied by `first` and the others' by `others`."""
    return others if row and column else math.sqrt(first * others) if row or column else first


class MarketScale(Stateful):
    """The factors' covariance and the level of specific variance, with time of day taken out."""

    steps = stored("steps", 0)
    usual_span = stored("usual_span", 1.0)
    products = stored("products", np.zeros(0))
    totals = stored("totals", np.zeros(0))
    """For each step of the window: its bars, its specific variance and the bars behind that."""
    shocks: list[float] = stored("shocks", [])
    slow = stored("slow", np.zeros(0))
    medium = stored("medium", np.zeros(0))
    factor_covariance = stored("factor_covariance", np.zeros(0))
    level = stored("level", 1.0)
    usual_level = stored("usual_level", 1.0)

    def __init__(self, factors: int, window: int) -> None:
        self._root = np.zeros((factors, factors))
        self.products, self.totals = np.zeros((window, factors, factors)), np.zeros((window, 3))
        self.slow, self.medium, self.factor_covariance = (np.eye(factors) for _ in range(3))

    def add(self, products: Array, span: int, shock: float, specific: float, bars: float) -> None:
        """A step of `span` bars with this sum of f f', on which variance was `shock` times the
        expected. Symbols showed `specific` bars' worth of their own variance in `bars` bars."""
        kept = min(span, LONGEST_GAP * self.usual_span)
        at = self.steps % len(self.totals)
        self.totals[at] = kept, specific, bars
        self.steps += 1
        rate = max(1 / MEMORY, 3 / (self.steps + 30))
        medium_rate = max(1 / _MEDIUM_MEMORY, rate)
        self.usual_span += medium_rate * (kept - self.usual_span)
        # A step that takes back part of a wild one must be scaled down as much as that was.
        self.shocks = [shock, *self.shocks[: LAGS - 1]]
        calm, wildest = shock * self.usual_span, max(self.shocks) * self.usual_span
        specific, bars = self._remember(products, at, kept / span, calm, wildest, rate, medium_rate)
        self.level = (specific + _LEVEL_PRIOR_BARS * self.usual_level) / (bars + _LEVEL_PRIOR_BARS)
        self.usual_level += rate * (self.level - self.usual_level)

    @kernel
    def _remember(
        self,
        products: Array,
        at: int,
        share: float,
        calm: float,
        wildest: float,
        slow_rate: float,
        medium_rate: float,
    ) -> tuple[float, float]:
        """Put a `share` of the step in the window, and in the memories once divided by `calm`.
        Returns the window's specific variance, and the bars behind it."""
        factors = len(products)
        for k in range(factors):
            calm = wildest if products[k, k] < 0 else calm
            for column in range(factors):
                self.products[at, k, column] = products[k, column] * share
        for memory, rate in ((self.slow, slow_rate), (self.medium, medium_rate)):
            safe = True
            for k in range(factors):
                safe &= rate * (self.products[at, k, k] / calm - memory[k, k]) > -memory[k, k] / 2
            for k in range(factors * safe):
                for column in range(factors):
                    memory[k, column] += rate * (
                        self.products[at, k, column] / calm - memory[k, column]
                    )
        specific = bars = 0.0
        for step in range(len(self.totals)):
            specific += self.totals[step, 1]
            bars += self.totals[step, 2]
        return specific, bars

    def rebase(self, change: Array) -> None:
        """Follow a change of factors from f to `change @ f`, which made `slow` the identity."""
        self.products = change @ self.products @ change.T
        self.medium = change @ self.medium @ change.T
        self.slow = np.eye(len(change))

    def refresh(self, rank: int) -> None:
        """A window can tell the first factor's variance and the others' mean, but not much of
        the rest: that is shrunk towards the longer memories."""
        blend, sizes = np.zeros(self.slow.shape), np.empty(self.slow.shape)
        self._blend(rank, self.level / self.usual_level, blend, sizes)
        # No price speaks for a factor that is not in use, so in a wild market it feeds on itself.
        for k in range(rank, len(blend)):
            if blend[k, k] > _MOST_UNUSED:
                blend[k] = blend[:, k] = np.arange(len(blend)) == k
        if not upper_root(blend, 0.0, self._root):  # revisions of older steps can be negative
            values, vectors = np.linalg.eigh(blend)
            blend = vectors * np.maximum(values, _CALMEST_WINDOW) @ vectors.T
        self.factor_covariance = blend * sizes

    @kernel
    def _blend(self, rank: int, others: float, blend: Array, sizes: Array) -> None:
        """The matrix's shape and its sizes. `others` comes in as the level of specific variance."""
        factors, bars, now, then = len(blend), 0.0, 0.0, 0.0
        for step in range(len(self.totals)):
            bars += self.totals[step, 0]
            for k in range(factors):
                for column in range(factors):
                    blend[k, column] += self.products[step, k, column]
        medium = max(self.medium[0, 0], 1e-6)
        market = max(blend[0, 0] / bars, _CALMEST_WINDOW * medium) ** _MARKET_WINDOW_WEIGHT
        market *= medium ** (1 - _MARKET_WINDOW_WEIGHT)
        for k in range(1, rank):
            now += blend[k, k] / bars
            then += (1 + self.medium[k, k]) / 2
        if rank > 1:
            others = _LEVEL_WEIGHT * others + _OTHERS_WINDOW_WEIGHT * max(now / then, 0.0)
        blend[0, 0] = market * bars
        for k in range(factors):
            for column in range(factors):
                size = sizes[k, column] = scaling(
                    2 * market / (1 + self.medium[0, 0]), others, k, column
                )
                usual = ((k == column) + self.medium[k, column]) / 2
                recent = blend[k, column] / (bars * size)
                blend[k, column] = _WINDOW_WEIGHT * recent + (1 - _WINDOW_WEIGHT) * usual
