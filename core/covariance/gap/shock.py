"""How wild a bar is for the whole market, as opposed to a few of its prices."""

import math

import numpy as np

from stalewatch.core.numerics.algebra import ranked
from stalewatch.core.state import Array

from .memory import GapMemory
from .others import expected_returns
from .prints import BEYOND_MARKETS, Prints

LEAP = 20.0**2  # in variances
_SHOCK_SQUARE = 5.4  # twice χ²'s 90% point
_LEAST_BACKED = 0.25  # of a leap


def shared_shock(squares: Array, changes: int) -> float:
    """How many times the expected variance a bar has, judged by what a tenth of its price changes,
    and never one alone, agree on. A calm bar has 1. It reorders the first `changes` squares."""
    if changes < 2:
        return 1.0
    count = max(2 if changes < 4 else 3, changes // 10)
    return max(1.0, ranked(squares, changes, changes - count) / _SHOCK_SQUARE)


def market_shock(prints: Prints, changes: int, gap: GapMemory, factor_covariance: Array) -> float:
    """The `shared_shock`, but where leaps set it they must be backed: the typical price is wild
    too, or the symbols that usually move with them did. Wrong prices leap alone."""
    shock = shared_shock(prints.sizes, changes)
    if shock * _SHOCK_SQUARE < LEAP:
        return shock
    surprise, possible = prints.surprise, np.abs(prints.surprise) < BEYOND_MARKETS
    loadings = gap.loadings.values[: gap.loadings.rank]
    own = prints.doubted + prints.systematic * (gap.gap_bars - 1)  # only the last bar is shared
    implied = expected_returns(
        loadings, factor_covariance, own, surprise, prints.seen & possible, largest=math.inf
    )
    typical = max(1.0, ranked(prints.sizes, changes, (changes - 1) // 2))
    alone = (prints.size > LEAP * typical) & (implied * surprise < _LEAST_BACKED * surprise**2)
    return shared_shock((prints.size * (possible & ~alone))[prints.seen], changes)
