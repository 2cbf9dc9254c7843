"""The memories of `gap`, and the check on its variances."""

import numpy as np

from stalewatch.core.covariance import check
from stalewatch.core.covariance.gap import missed_factor, noise, reversal, scale, specific
from stalewatch.core.covariance.gap.factor_path import LAGS
from stalewatch.core.covariance.gap.loadings import MEMORY
from stalewatch.core.covariance.gap.noise import _LARGEST_RESIDUAL, ECHO
from stalewatch.core.covariance.gap.reversal import _KEEP
from stalewatch.core.covariance.gap.scale import (
    _CALMEST_WINDOW,
    _LEVEL_PRIOR_BARS,
    _LEVEL_WEIGHT,
    _MARKET_WINDOW_WEIGHT,
    _MEDIUM_MEMORY,
    _MOST_UNUSED,
    _OTHERS_WINDOW_WEIGHT,
    _WINDOW_WEIGHT,
    LONGEST_GAP,
)
from stalewatch.core.covariance.gap.shock import _SHOCK_SQUARE
from stalewatch.core.covariance.gap.specific import (
    _LEAST_VARIANCE,
    _OWN_LIMIT,
    _OWN_MEMORY,
    _OWN_WEIGHT,
    FIRST_CHANGES,
)
from stalewatch.core.numerics.algebra import cholesky

from .swap import within


def scaling(first, others, factors):
    sizes = np.sqrt([first] + [others] * (factors - 1))
    return np.outer(sizes, sizes)


def shared_shock(squares):
    if len(squares) < 2:
        return 1.0
    count = max(2 if len(squares) < 4 else 3, len(squares) // 10)
    return max(1.0, float(np.partition(squares, -count)[-count]) / _SHOCK_SQUARE)


@within(scale.MarketScale)
class MarketScale:
    def add(self, products, span, shock, specific, bars):
        kept = min(span, LONGEST_GAP * self.usual_span)
        if kept < span:
            products = products * (kept / span)
        at = self.steps % len(self.totals)
        self.products[at], self.totals[at] = products, (kept, specific, bars)
        self.steps += 1
        rate = max(1 / MEMORY, 3 / (self.steps + 30))
        medium_rate = max(1 / _MEDIUM_MEMORY, rate)
        self.usual_span += medium_rate * (kept - self.usual_span)
        self.shocks = [shock, *self.shocks[: LAGS - 1]]
        shock = max(self.shocks) if products.diagonal().min() < 0 else shock
        calm = products / (shock * self.usual_span)
        for memory, weight in ((self.slow, rate), (self.medium, medium_rate)):
            change = weight * (calm - memory)
            if (change.diagonal() > -memory.diagonal() / 2).all():
                memory += change
        _, specific, bars = self.totals.sum(axis=0).tolist()
        self.level = (specific + _LEVEL_PRIOR_BARS * self.usual_level) / (bars + _LEVEL_PRIOR_BARS)
        self.usual_level += rate * (self.level - self.usual_level)

    def refresh(self, rank):
        recent = self.products.sum(axis=0) / sum(self.totals[:, 0].tolist())
        usual = (np.eye(len(recent)) + self.medium) / 2
        now, then = recent.diagonal().tolist(), usual.diagonal().tolist()
        medium_market = max(self.medium.item(0), 1e-6)
        market = max(now[0], _CALMEST_WINDOW * medium_market) ** _MARKET_WINDOW_WEIGHT
        market *= medium_market ** (1 - _MARKET_WINDOW_WEIGHT)
        others = self.level / self.usual_level
        if rank > 1:
            shown = max(sum(now[1:rank]) / sum(then[1:rank]), 0)
            others = _LEVEL_WEIGHT * others + _OTHERS_WINDOW_WEIGHT * shown
        sizes = scaling(market / then[0], others, len(recent))
        recent[0, 0] = market
        blend = _WINDOW_WEIGHT * recent / sizes + (1 - _WINDOW_WEIGHT) * usual
        kept = (np.arange(len(blend)) < rank) | (blend.diagonal() <= _MOST_UNUSED)
        blend = np.where(np.outer(kept, kept), blend, np.eye(len(blend)))
        if cholesky(blend) is None:
            values, vectors = np.linalg.eigh(blend)
            blend = vectors * np.maximum(values, _CALMEST_WINDOW) @ vectors.T
        self.factor_covariance = blend * sizes


@within(specific.SpecificVariance)
class SpecificVariance:
    def counted(self, bars):
        return np.minimum(bars, LONGEST_GAP * self.bars[-1])

    def add(self, moved, changes, ratio, bars, floor):
        rate = np.maximum(1 / np.c_[list(_OWN_MEMORY)], 2 / (changes + 2))
        rate *= (moved & (changes >= FIRST_CHANGES)).astype(float)
        squares = np.minimum(ratio, np.c_[list(_OWN_LIMIT)]) * (self.values * bars)
        self.squares += rate * (squares - self.squares)
        self.bars += rate * (bars - self.bars)
        self.values = np.maximum(_OWN_WEIGHT @ (self.squares / self.bars), floor + _LEAST_VARIANCE)


@within(noise.Noise)
class Noise:
    def variance(self, drift):
        return self.share / (1 - self.share) ** 2 * drift

    def carry(self, seen, change, kept, own, noise):
        self.unconfirmed = kept * change
        doubt = kept**2 * (own - noise) + (kept > 0) * (1 - kept) ** 2 * noise
        np.putmask(self.doubt, seen, doubt)

    def add(self, seen, residual):
        residual = residual.clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL) * seen
        self.new_products += residual * self.echo
        self.new_squares += residual**2
        self.new_prices += seen
        np.putmask(self.echo, seen, ECHO * self.echo + residual)


@within(reversal.Reversal)
class Reversal:
    def add(self, moves):
        terms = np.array([moves**2, 2 * moves * self.echo])
        terms = np.column_stack([terms[:, 0], terms[:, 1:].sum(axis=1)])
        self.sums[:2] = _KEEP * self.sums[:2] + terms
        self.sums[2] = _KEEP**2 * self.sums[2] + terms[1] ** 2
        self.echo = ECHO * self.echo + moves


@within(missed_factor.MissedFactor)
class MissedFactor:
    def _project(self, residual, weight, level):
        return (
            np.array([self.probe, residual, self.probe * level**0.5]) @ (self.probe * weight)
        ).tolist()


@within(check.VarianceCheck)
class VarianceCheck:
    def _accumulate(self, bar, stuck):
        running = np.isfinite(bar.log_return)
        returns = np.where(running, bar.log_return, 0)
        if self.bars and running.any():
            self.pending += np.where(stuck, np.nan, [returns, self.forecast * running])
            counted, whole = self.members & running & ~stuck, self.contributions.sum()
            variance = (self.contributions @ counted) ** 2 / whole if whole > 0 else 0.0
            self.market_pending[:, 0] += returns @ counted, variance
        return running.any()
