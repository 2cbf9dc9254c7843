"""The risk of a portfolio, from a covariance estimate."""

from dataclasses import dataclass, field
from math import sqrt
from statistics import NormalDist

import numpy as np

from ..covariance.estimate import CovarianceEstimate
from ..positions import TOTAL, Positions
from ..settings import Settings
from ..state import Array


@dataclass(frozen=True)
class PortfolioRisk:
    """Risk over `horizon_bars`, for normal returns with no drift, in the unit of the positions.

    The figures cover the positions that are in the feed, and are NaN when none is.
    """

    unit: str
    """`weight`: figures are fractions of the portfolio. `value`: they are money."""
    horizon_bars: int
    confidence: float
    volatility: float
    value_at_risk: float
    expected_shortfall: float
    """Like `value_at_risk`, a loss is positive."""
    raw_volatility: float
    raw_value_at_risk: float
    raw_expected_shortfall: float
    """The same three with no correction for staleness."""
    symbols: tuple[str, ...]
    """Every position, in the order given."""
    amounts: Array
    contributions: Array
    """Each position's part of `volatility`; they add up to it. NaN where it is missing."""
    stale_exposure: float
    """The share of gross exposure whose price is stale in this bar."""
    missing: tuple[str, ...]
    """Positions that are not in the feed."""
    missing_exposure: float
    """Their share of gross exposure."""
    book: str = TOTAL
    tails: str = "normal"
    """`empirical` once the quantile comes from past standardised returns."""
    gross_exposure: float = np.nan
    stale_amount: float = np.nan
    """The part of it whose price is stale or suspect."""
    pnl: float = np.nan
    """The trading day's profit and loss, at the last trusted prices."""
    implied_pnl: float = np.nan
    """The same at the prices that the rest of the market implies."""
    hidden_pnl: float = np.nan
    hidden_pnl_low: float = np.nan
    hidden_pnl_high: float = np.nan
    """`implied_pnl` less `pnl`, and its 95% interval."""
    hidden: Array = field(default_factory=lambda: np.zeros(0))
    """Each position's part of `hidden_pnl`. NaN where it is missing."""
    break_value_at_risk: float = np.nan
    """Of holding through the next break. NaN until enough were seen."""
    backtest_pnl: float = np.nan
    backtest_value_at_risk: float = np.nan
    """What the last `horizon_bars` made, and the value at risk that was stated before them."""
    value_at_risk_limit: float = np.nan
    stale_exposure_limit: float = np.nan
    stale_amount_limit: float = np.nan
    hidden_pnl_limit: float = np.nan


def portfolio_risk(
    positions: Positions, estimate: CovarianceEstimate, stale: Array, settings: Settings
) -> PortfolioRisk:
    rows = positions._rows_in(estimate.symbols)
    found = rows >= 0
    held = rows[found]
    weights = np.zeros(len(estimate.symbols))
    weights[held] = positions.amounts[found]

    parts = settings.horizon_bars * weights * estimate.spot().dot(weights)
    raw_variance = settings.horizon_bars * weights @ estimate.raw_spot().dot(weights)
    volatility, raw = (
        sqrt(max(variance, 0)) if found.any() else float("nan")
        for variance in (parts.sum(), raw_variance)
    )
    contributions = np.full(len(rows), np.nan)
    contributions[found] = parts[held] / volatility if volatility > 0 else 0

    normal = NormalDist()
    quantile = normal.inv_cdf(settings.confidence)
    tail_mean = normal.pdf(quantile) / (1 - settings.confidence)
    exposure = np.abs(positions.amounts) / np.abs(positions.amounts).sum()
    return PortfolioRisk(
        unit=positions.unit,
        horizon_bars=settings.horizon_bars,
        confidence=settings.confidence,
        volatility=volatility,
        value_at_risk=quantile * volatility,
        expected_shortfall=tail_mean * volatility,
        raw_volatility=raw,
        raw_value_at_risk=quantile * raw,
        raw_expected_shortfall=tail_mean * raw,
        symbols=positions.symbols,
        amounts=positions.amounts,
        contributions=contributions,
        stale_exposure=float(exposure[found][stale[held] == 1].sum()),
        missing=tuple(positions.symbols[index] for index in np.flatnonzero(~found)),
        missing_exposure=float(exposure[~found].sum()),
    )
