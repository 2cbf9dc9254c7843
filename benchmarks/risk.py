"""Backtest value at risk, and hold implied profit against the truth: python -m benchmarks.risk"""

import argparse

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.covariance_data import Data, deleted, liquid
from benchmarks.panels import PANELS
from stalewatch.core import Monitor, Positions, Settings
from stalewatch.core.risk.backtest import breach_rate

HORIZON = Settings().horizon_bars
SHORT_HORIZONS = {"China 2025": 2}  # its 30 bars are two days, and it has 26 of those
RESAMPLES, BLOCK_HORIZONS = 2000, 4


def books(symbols):
    """Equal weights; then six each of all symbols long and short, ten long, and six mixed."""
    rng, count = np.random.default_rng(19), len(symbols)
    weights = [np.ones(count)]
    for _ in range(6):
        weights += [
            rng.standard_normal(count),
            (rng.permutation(count) < min(10, count // 2)) * rng.uniform(0.5, 1.5, count),
            (rng.permutation(count) < 6) * rng.choice([-1, 1], count),
        ]
    weights = np.array(weights) / np.abs(weights).sum(axis=1, keepdims=True)
    book, column = weights.nonzero()
    held = [symbols[at] for at in column], weights[book, column], "weight"
    return weights, Positions.from_rows(*held, books=list(map(str, book)))


def figures(data, positions, names, **settings):
    """Shape (names, bars, named books). NaN in the warm-up."""
    monitor = Monitor(Settings(warmup_days=data.warmup_days, **settings), positions=positions)
    found = np.full((len(names), len(data.times), len(positions._books)), np.nan)
    for at, bar in enumerate(data.bars()):
        if risks := monitor.update(bar).books:
            found[:, at] = [risks.figures[name][1:] for name in names]
    return found


def pooled(breached, horizon):
    """All books' rate, with a 95% interval from resampling stretches of time for all at once."""
    rates = breached.mean(axis=1)
    blocks = np.array_split(rates, max(len(rates) // max(BLOCK_HORIZONS * horizon, 60), 2))
    means = np.array([block.mean() for block in blocks])
    draws = np.random.default_rng(0).choice(means, (RESAMPLES, len(means))).mean(axis=1)
    return rates.mean(), *np.quantile(draws, [0.025, 0.975])


def cell(rate, low, high):
    return f"{rate:.2%} ({100 * low:.2f} to {100 * high:.2f})"


def backtest(name, data, horizon):
    """Profit comes from the panel's own returns, and not from the monitor."""
    weights, positions = books(data.symbols)
    running = np.isfinite(data.returns).any(axis=1)
    made = (np.expm1(np.nan_to_num(data.returns)) @ weights.T)[running].cumsum(axis=0)
    loss, cells = made[:-horizon] - made[horizon:], []
    for confidence in (0.99, 0.999):
        names = "value_at_risk", "volatility", "break_value_at_risk"
        stated = figures(data, positions, names, horizon_bars=horizon, confidence=confidence)
        value_at_risk, volatility = stated[:2, running][:, :-horizon]
        known = np.isfinite(value_at_risk).all(axis=1)
        breached = (loss > value_at_risk)[known]
        cells += [cell(*pooled(breached, horizon)), cell(*breach_rate(breached[:, 0], horizon))]
        if confidence == 0.99:
            normal, breaks = (loss > 2.3263 * volatility)[known].mean(), stated[2]
    over_breaks = break_breaches(data, weights, breaks)
    row = f"{name}, {horizon} bars", known.sum() // horizon, *cells, f"{normal:.2%}", over_breaks
    print("|", " | ".join(map(str, row)), "|", flush=True)


def break_breaches(data, weights, stated):
    """From the last price before each break to the first one after it, within 30 bars."""
    last = pd.DataFrame(data.close).ffill().to_numpy()
    first = pd.DataFrame(data.close).bfill(limit=30).to_numpy()
    after = np.flatnonzero([time.after_break for time in data.times])[1:]
    loss = -np.nan_to_num(first[after] / last[after - 1] - 1) @ weights.T
    known = np.isfinite(stated[after - 1])
    breaches = (loss > stated[after - 1])[known]
    return f"{breaches.mean():.1%} of {known.any(axis=1).sum()}" if known.any() else "none"


def hidden(name, full):
    """A long book of the same value in each symbol. The truth is its value on all the bars."""
    data, quantities = deleted(full), 1 / np.nanmedian(full.close, axis=0)
    marks, last = (pd.DataFrame(each.close).ffill().to_numpy() for each in (full, data))
    positions = Positions.from_rows(full.symbols, quantities)
    monitor = Monitor(Settings(warmup_days=data.warmup_days), positions=positions)
    risks = [monitor.update(bar).risk for bar in data.bars()]
    ready = np.array([risk is not None for risk in risks])
    stated, low, high = (
        np.nan_to_num([getattr(risk, figure) for risk in filter(None, risks)])
        for figure in ("hidden", "hidden_pnl_low", "hidden_pnl_high")
    )
    true = (np.nan_to_num(marks - last) * quantities)[ready]
    # Where the whole panel has no trade either, its own price is stale and the truth is unknown.
    has_volume = (full.volume > 0).any(axis=0)
    known = (full.traded & ~(has_volume & (full.volume == 0)))[ready]

    def error(guess, counted):
        misses, truths = ((counted * each).sum(axis=1) for each in (true - guess, true))
        return f"{np.sqrt(misses @ misses / (truths @ truths)):.2f}"

    best = error(with_hindsight(marks, data.traded)[ready] * quantities, known)
    total = true.sum(axis=1)
    covered = np.mean(((low <= total) & (total <= high))[total != 0])
    row = name, len(quantities), error(stated, known), best, error(stated, True), f"{covered:.0%}"
    print("|", " | ".join(map(str, row)), "|", flush=True)


def with_hindsight(marks, kept):
    """Each missed move, regressed in sample on the symbol's last change and on the others' moves
    meanwhile, deleted ones too. No monitor has that much to go by."""
    logs = np.log(pd.DataFrame(marks).bfill().to_numpy())
    bars, fitted = np.arange(len(logs)), np.zeros(marks.shape)
    for at, own in enumerate(kept.T):
        since = np.maximum.accumulate(bars * own)
        moves = (logs - logs[since])[~own]
        if (missed := moves[:, at].copy()).any():
            moves[:, at] = (logs[since, at] - logs[since[np.maximum(since - 1, 0)], at])[~own]
            if len(moves) < 10 * len(kept.T):  # or the fit would be of the noise
                moves = np.c_[moves[:, at], moves.sum(axis=1) - moves[:, at]]
            fitted[~own, at] = moves @ np.linalg.lstsq(moves, missed)[0]
    return np.nan_to_num(marks) * fitted


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", nargs="+", choices=PANELS, default=list(PANELS))
    parser.add_argument("--only", choices=("tails", "hidden"))
    options = parser.parse_args()
    panels = {name: Data.load(name) for name in options.panels}
    if options.only != "hidden":
        print("| Panel | Windows | 99% | Equal weights | 99.9% | Equal weights | Normal | Breaks |")
        for name, data in panels.items():
            for horizon in sorted({HORIZON, SHORT_HORIZONS.get(name, HORIZON)}):
                backtest(name, data, horizon)
    if options.only != "tails":
        print("| Panel | Symbols | Error | Hindsight | Against last prices | In the interval |")
        for name, data in panels.items():
            hidden(name, liquid(data) if len(data.symbols) > 50 else data)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
