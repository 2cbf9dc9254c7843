"""Markets whose true prices are known, and books to hold in them."""

import numpy as np

from stalewatch.core import Monitor, Positions, Settings
from tests.core.markets import SLOTS, Market, bar_time


def true_market(symbols=12, days=5, seed=0, nights=0.004):
    """One factor, with a bar's volatility of 0.1%, and half that for each symbol by itself."""
    rng, bars = np.random.default_rng(seed), days * SLOTS
    returns = 1e-3 * (rng.normal(size=(bars, 1)) + 0.5 * rng.normal(size=(bars, symbols)))
    returns[::SLOTS] *= nights / 1e-3
    close = np.geomspace(20, 400, symbols) * np.exp(returns.cumsum(axis=0))
    volume = np.round(rng.lognormal(6, 1, close.shape))
    return Market(close, volume, tuple(f"S{at}" for at in range(symbols)))


def history(*rows, unit="quantity"):
    """Each row is (bar, book, symbol, amount), and a bar may have a fraction."""
    bars, books, symbols, amounts = zip(*rows, strict=True)
    ts = [bar_time(int(at)).start + int(at % 1 * bar_time(0).interval) for at in bars]
    return Positions.from_rows(symbols, amounts, unit, books=books, ts=ts)


def run(market, positions, limits=None, **settings):
    monitor = Monitor(
        Settings(**{"warmup_days": 2, **settings}), positions=positions, limits=limits
    )
    return [monitor.update(bar) for bar in market.bars()]


def column(results, name, book="total"):
    return np.array([getattr(r.books[book], name) if book in r.books else np.nan for r in results])
