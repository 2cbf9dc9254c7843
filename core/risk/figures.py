"""Figures that need no memory. Each is an array by book, under its name in `PortfolioRisk`."""

from statistics import NormalDist

import numpy as np

from ..covariance.matrix import Covariance
from ..state import Array
from .holdings import Holdings
from .marks import Hidden

Figures = dict[str, Array]
_INTERVAL = NormalDist().inv_cdf(0.975)
_ALWAYS_KNOWN = {"gross_exposure", "stale_amount", "stale_exposure", "missing_exposure"}


def exposures(holdings: Holdings, price: Array, stale: Array) -> Figures:
    """`price` and `stale` are by market row."""
    price = price[holdings.columns]
    found, stale_amount = holdings.gross(price), holdings.gross(price * stale[holdings.columns])
    if holdings.positions.unit == "quantity":  # with no price, each counts as a mean position
        gross, missing = found, _share(holdings.missing_counts, holdings.line_counts)
    else:
        gross = found + holdings.missing_units
        missing = _share(holdings.missing_units, gross)
    return {
        "gross_exposure": gross,
        "stale_amount": stale_amount,
        "stale_exposure": _share(stale_amount, gross),
        "missing_exposure": missing,
    }


def profits(
    holdings: Holdings, pnl: Array, worth: Array, hidden: Hidden, spot: Covariance
) -> Figures:
    """Errors in the factors' moves are taken to line up as each symbol's loadings do."""
    columns = holdings.columns
    worth, loadings = worth[columns], spot.loadings[columns]
    lengths = np.einsum("ir,ir->i", loadings, loadings)
    errors = loadings * (worth * np.sqrt(_share(hidden.shared[columns], lengths)))[:, None]
    middle = holdings.net(worth * np.expm1(hidden.mean[columns]))
    own = holdings.squares(worth**2 * hidden.own[columns])
    half = _INTERVAL * np.sqrt(own + (holdings.rough_net(errors) ** 2).sum(axis=1))
    return {
        "pnl": pnl,
        "implied_pnl": pnl + middle,
        "hidden_pnl": middle,
        "hidden_pnl_low": middle - half,
        "hidden_pnl_high": middle + half,
    }


def losses(volatility: Array, multiples: Array, prefix: str = "") -> Figures:
    return {
        f"{prefix}volatility": volatility,
        f"{prefix}value_at_risk": multiples[0] * volatility,
        f"{prefix}expected_shortfall": multiples[1] * volatility,
    }


def known_only(figures: Figures, holdings: Holdings) -> Figures:
    """A book with none of its positions in the feed has unknown risk, which is not none."""
    absent = (holdings.missing_counts == holdings.line_counts) & (holdings.line_counts > 0)
    if not absent.any():
        return figures
    return {
        name: values if name in _ALWAYS_KNOWN else np.where(absent, np.nan, values)
        for name, values in figures.items()
    }


def _share(part: Array, whole: Array) -> Array:
    return np.divide(part, whole, np.zeros(len(part)), where=whole > 0)
