"""Small markets in which everything happens, so as to reach each branch of the model's step."""

from collections.abc import Mapping
from dataclasses import is_dataclass, replace

import numpy as np

from stalewatch.core import BarTime, CrossSection
from stalewatch.core.grid.bars import DAY, MINUTE

SLOTS = 80
_INTERVAL = 5 * MINUTE


def quiet(symbols, days, seed):
    """Closes and volumes. The last third are thin, with missing bars, and two have coarse ticks."""
    rng, shape = np.random.default_rng(seed), (days * SLOTS, symbols)
    factors = rng.standard_t(5, (shape[0], 2)) * [1.5, 0.5]
    returns = factors @ [rng.uniform(0.7, 1.3, symbols), rng.normal(size=symbols)]
    returns += rng.normal(size=shape) * 0.5
    close = np.geomspace(20, 400, symbols) * np.exp(returns.cumsum(axis=0) / 1000)
    close[:, :2] = np.round(close[:, :2] * 20) / 20
    volume = np.round(rng.lognormal(6, 1, shape))
    thinness = np.clip(np.linspace(-1.2, 0.7, symbols), 0.02, 1)
    mood = np.exp(np.convolve(rng.normal(size=shape[0]), np.full(5, 0.15), "same"))
    for at, idle in enumerate(rng.random(shape) < thinness * mood[:, None]):
        close[at, idle], volume[at, idle] = close[max(at - 1, 0), idle], 0
    close[(volume == 0) & (rng.random(shape) < 0.5)] = np.nan
    return close, volume


def as_bars(close, volume, covariates=None):
    names = tuple(f"S{at:02}" for at in range(close.shape[1]))
    for at in range(len(close)):
        day, slot = divmod(at, SLOTS)
        start = (20_000 + day) * DAY + slot * _INTERVAL
        time = BarTime(start, _INTERVAL, 20_000 + day, slot, SLOTS, not slot)
        others = (None if values is None else values[at] for values in (volume, covariates))
        yield CrossSection(time, names, close[at], *others)


def eventful(seed=0):
    """Five days of 24 symbols, with a fault of each kind after the second."""
    close, volume = quiet(24, 5, seed)
    true = close.copy()
    close[:3] = np.nan  # nothing at the start
    close[:230, 23] = close[130:, 22] = np.nan  # one joins and one retires
    close[3:15, 14] = np.nan
    close[17:45, 14] = np.nan  # an outage before it is watched
    close[165:185, 2] = np.nan
    close[170:200, 3], volume[170:200, 3] = close[169, 3], volume[169, 3]
    close[175:225, 4] = np.resize(close[171:175, 4], 50)  # a loop
    volume[175:225, 4] = np.resize(volume[171:175, 4], 50)
    close[180:230, 5] = (
        np.round(np.nanmean(close[177:180, 5]), 2)
        + np.resize([0, 1, 1, 0, 2, 1, 0, 0, 2], 50) / 100
    )
    close[190:205, 6] *= 100
    close[195, 7] *= 1.2  # a bad print
    close[210:, 8] *= 1.04  # a jump that holds
    close[240:, 9] /= 2  # a split overnight
    close[245:255, [10, 11]] = close[245:255, [11, 10]]
    close[250:310, 12] = true[247:307, 12]  # three bars late
    close[215:] *= 0.97  # a wild bar
    close[262:268] = np.nan  # a silence
    close[325:335, 2:18] = close[324, 2:18]  # a spike
    close[350:353] = close[349]
    volume[360:365] = 0  # the feed loses its volume
    volume[368:372, :5] = np.nan
    volume[270:, 13] /= 1000  # a symbol fades away
    for first in range(290, 390, 16):
        close[first : first + 9, 13] = np.nan
    second = as_bars(true * np.exp(np.random.default_rng(seed).normal(size=true.shape) / 1e4), None)
    for at, (bar, reference) in enumerate(zip(as_bars(close, volume), second, strict=True)):
        time = replace(bar.time, shut=("S15",) if bar.time.slot >= 70 else ())
        yield replace(bar, time=time, reference=reference if at >= 340 else None)


def without_volume(seed=1):
    close = quiet(7, 2, seed)[0][:100]
    close[55:90, 2] = close[54, 2]
    covariates = np.random.default_rng(seed).normal(size=(*close.shape, 2))
    covariates[::7, 0] = np.nan
    return as_bars(close, None, covariates)


def with_leaps(seed=5):
    close, volume = (values[:70] for values in quiet(14, 1, seed))
    close[60:, 2:5] *= 1.3, 0.7, 1.4  # alone
    close[66:, :8] *= 0.8  # with half the market
    return as_bars(close, volume)


MARKETS = {
    "eventful": (eventful, {"warmup_days": 2, "retire_days": 2}),
    "probit with covariates and no volume": (
        without_volume,
        {"warmup_bars": 45, "link": "probit", "estimator": "ipw", "staleness_factors": 1},
    ),
    # More symbols than the path has entries, and than `add_gram` takes in a block.
    "wide": (
        lambda: as_bars(*(values[:50] for values in quiet(530, 1, 2))),
        {"warmup_bars": 30, "price_factors": 3, "staleness_factors": 2},
    ),
    "no prior": (
        lambda: as_bars(*(values[:50] for values in quiet(12, 1, 3))),
        {"warmup_bars": 30, "state_prior": False, "staleness_factors": 2},
    ),
    "leaps": (with_leaps, {"warmup_bars": 30}),
    "one symbol": (
        lambda: as_bars(*(values[:50, 3:4] for values in quiet(6, 1, 4))),
        {"warmup_bars": 30},
    ),
}
"""By name: what makes the bars, and the settings."""


def same(one, other):
    """Whether two states or results are equal to the last bit."""
    if is_dataclass(one) and not isinstance(one, Mapping):
        return same(vars(one), vars(other))
    if isinstance(one, Mapping):
        return one.keys() == other.keys() and all(same(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(same, one, other))
    if isinstance(one, np.ndarray):
        return (one.shape, one.tobytes()) == (other.shape, other.tobytes())
    return one == other or (one != one and other != other)
