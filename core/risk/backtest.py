"""Was value at risk breached as often as it said, and at random?

`breached` has a flag for each bar, in order, on the window of `horizon` bars that ended there.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, chdtrc, gammaln, stdtrit, xlogy

from ..state import Array

_LEVEL = 0.05
_BATCHES = 10
_OVERLAP = 0.4
"""Overlap alone makes the rate as unsure as if only one bar in this share of a horizon counted."""
_ENOUGH_BREACHES = 5
"""With this many expected, Kupiec's test catches a doubled rate two times in five."""
_MANY_PAIRS = 50  # of successive breaches: with that many expected, the chi-square law holds
_TIE = 1e-7


class Backtest(NamedTuple):
    """On windows that do not overlap. The three tests give p-values."""

    windows: int
    breaches: int
    expected: float
    kupiec: float
    independence: float
    """NaN with under two breaches, or under two windows without: there is no order to judge."""
    conditional_coverage: float
    verdict: str
    """`too_many`, `too_rare`, `clustered`, `passed`, or `unknown` with too few windows to tell."""


def breach_rate(breached: Array, horizon: int) -> tuple[float, float, float]:
    """The share of windows breached, and its 95% interval. With none: NaN, from 0 to 1.

    It is Clopper and Pearson's interval, on as many independent trials as the windows are worth.
    The spread between long batches says how many that is, so clusters widen it as overlap does.
    """
    flags = np.asarray(breached, dtype=bool)
    if not (count := len(flags)):
        return np.nan, 0.0, 1.0
    rate = float(flags.mean())
    worth = cluster = float(horizon)
    if 0 < rate < 1 and (batches := min(_BATCHES, count // (2 * horizon))) > 1:
        excess = np.add.reduceat(flags - rate, np.arange(batches) * count // batches)
        variance = (excess**2).sum() * batches / (batches - 1)
        unsure = (stdtrit(batches - 1, 1 - _LEVEL / 2) / 1.96) ** 2
        worth = max(unsure * variance / (count * rate * (1 - rate)), _OVERLAP * horizon, 1)
        cluster = max(cluster, excess.max())
    # The sample may have just missed one more cluster, as large as its largest.
    trials, unseen = max(count / worth, 1), max(cluster / worth, 1)
    hits, misses = trials * rate, trials * (1 - rate)
    low = betaincinv(hits, misses + unseen, _LEVEL / 2) if hits else 0
    high = betaincinv(hits + unseen, misses, 1 - _LEVEL / 2) if misses else 1
    return rate, float(low), float(high)


def backtest(breached: Array, horizon: int, confidence: float) -> Backtest:
    """Kupiec's and Christoffersen's likelihood-ratio tests, on every `horizon`-th window.

    Breaches are too rare for the usual chi-square law, so the p-values count the sequences whose
    ratio is at least as large. Independence is judged given the number of breaches.
    """
    flags = np.asarray(breached, dtype=bool)[::horizon]
    count, hits, chance = len(flags), int(flags.sum()), 1 - confidence
    if not count:
        return Backtest(0, 0, 0.0, np.nan, np.nan, np.nan, "unknown")
    pairs = int((flags[1:] & flags[:-1]).sum())
    coverage = _coverage_ratio(count, hits, chance)
    order = _order_ratio(count, hits, pairs, int(flags[0]), int(flags[-1]))

    every = np.arange(count + 1)
    weights = np.exp(_log_choose(count, every) + _log_chance(count, every, chance))
    kupiec = _tail(_coverage_ratio(count, every, chance), weights, coverage)
    independence = np.nan
    if 2 <= hits <= count - 2:
        ratios, log_ways = _orders(count, np.array([[hits]]), np.arange(hits))
        independence = _tail(ratios, np.exp(log_ways - _log_choose(count, hits)), order)
    if count * chance**2 > _MANY_PAIRS:
        both = float(chdtrc(2, coverage + order))
    else:
        both = _tail(*_joint_law(count, chance), coverage + order)

    verdict = "passed" if count * chance >= _ENOUGH_BREACHES - _TIE else "unknown"
    miscounted = "too_many" if hits > count * chance else "too_rare"
    _, low, high = breach_rate(breached, horizon)
    if not low <= chance <= high:  # every window has a say in this
        verdict = "too_many" if low > chance else "too_rare"
    elif kupiec < _LEVEL:
        verdict = miscounted
    elif independence < _LEVEL or (both < _LEVEL and order > coverage):
        verdict = "clustered" if pairs * count > hits * (hits - 1) else verdict  # or too even
    elif both < _LEVEL:
        verdict = miscounted
    return Backtest(count, hits, count * chance, kupiec, independence, both, verdict)


def _tail(ratios: Array, weights: Array, seen: Array) -> float:
    return min(float(weights[ratios >= seen - _TIE].sum()), 1.0)


def _log_choose(count: Array | int, some: Array | int) -> Array:
    return gammaln(count + 1) - gammaln(some + 1) - gammaln(count - some + 1)


def _log_chance(count: int, hits: Array | int, chance: float) -> Array:
    """Of one sequence with that many breaches."""
    return xlogy(hits, chance) + xlogy(count - hits, 1 - chance)


def _best_fit(hits: Array | int, misses: Array | int) -> Array:
    return xlogy(hits, hits) + xlogy(misses, misses) - xlogy(hits + misses, hits + misses)


def _coverage_ratio(count: int, hits: Array | int, chance: float) -> Array:
    return 2 * (_best_fit(hits, count - hits) - _log_chance(count, hits, chance))


def _order_ratio(count: int, hits: Array | int, pairs: Array | int, first: int, last: int) -> Array:
    """A Markov chain against independence. `first` and `last` are 1 where that is a breach."""
    starts, ends = hits - pairs - first, hits - pairs - last
    quiet = count - 1 - pairs - starts - ends
    chain = _best_fit(starts, quiet) + _best_fit(pairs, ends)
    return 2 * (chain - _best_fit(starts + pairs, quiet + ends))


def _orders(count: int, hits: Array, pairs: Array) -> tuple[Array, Array]:
    """Each class of sequence: its ratio, and the log of how many it holds.

    The shape is (4 ways to begin and end, hits, pairs). The ratio of an empty class may be NaN.
    """

    def log_splits(items: Array, runs: Array) -> Array:
        possible = (runs >= 1) & (runs <= items)
        ways = _log_choose(np.where(possible, items - 1, 0), np.where(possible, runs - 1, 0))
        return np.where(possible | ((items == 0) & (runs == 0)), ways, -np.inf)

    ratios, log_ways, runs = [], [], hits - pairs
    for first, last in np.ndindex(2, 2):
        ratios.append(_order_ratio(count, hits, pairs, first, last))
        log_ways.append(log_splits(hits, runs) + log_splits(count - hits, runs + 1 - first - last))
    return np.array(ratios), np.array(log_ways)


@lru_cache(maxsize=2)  # books mostly have the same number of windows
def _joint_law(count: int, chance: float) -> tuple[Array, Array]:
    """The ratio of conditional coverage in each class of sequence, and the chance of that class."""

    def likely(mean: float) -> Array:
        reach = 7 * mean**0.5 + 20
        return np.arange(int(max(mean - reach, 0)), int(min(mean + reach, count)) + 1)

    hits = likely(count * chance)[:, None]
    ratios, log_ways = _orders(count, hits, likely(count * chance**2))
    weights = np.exp(log_ways + _log_chance(count, hits, chance))
    return ratios + _coverage_ratio(count, hits, chance), weights
