"""One bar of the `gap` estimator."""

from collections import namedtuple

import numpy as np

from stalewatch.core.covariance.estimate import CovarianceEstimate
from stalewatch.core.covariance.gap import estimator
from stalewatch.core.covariance.gap.estimator import (
    _LEARN_EVERY,
    _SETTLED_STEPS,
    _TWIN_SHARE,
    _WILD_BAR,
)
from stalewatch.core.covariance.gap.loadings import _UNSEEN_SHARE
from stalewatch.core.covariance.gap.prints import (
    _LEAST_FREE_SHARE,
    _LEVEL_LIMIT,
    _LOADING_LIMIT,
    _OUTLIER,
    _TAKEN_BACK,
    _TICK_VARIANCE,
    _UNTRUSTED_CHANGES,
    BEYOND_MARKETS,
    DOUBTED_CHANGES,
)
from stalewatch.core.covariance.gap.shock import _LEAST_BACKED, _SHOCK_SQUARE, LEAP
from stalewatch.core.covariance.gap.specific import _LEAST_SHARE, FIRST_CHANGES

from .factor_path import expected_returns
from .gap_parts import scaling, shared_shock
from .swap import within

_Prints = namedtuple("_Prints", "seen moved change drift own unexplained tick_variance")


@within(estimator.GapEstimator)
class GapEstimator:
    def update(self, time, symbols, log_return, stale, traded, p, ticks, shut=None, suspect=None):
        lost, shown = ~np.isfinite(log_return), log_return
        if suspect is not None and np.count_nonzero(suspect):
            limit = LEAP * (self.loadings.systematic + self.specific.values)
            lost, shown = lost | suspect, np.where(suspect & (shown**2 > limit), 0, shown)
        lost_count = np.count_nonzero(lost)
        if lost_count:
            self._abandon_gaps(lost)
        if time.day != self.day:
            self.day = time.day
            self.profile.end_day(time.slots)
            self.products_today[:] = 0
            self.own_today[:] = self.shut_today[:] = 0
        if lost_count < len(lost):
            returns = np.where(lost, 0, log_return) if lost_count else log_return
            self.returns.append(np.nan_to_num(shown) if lost_count else shown)
            before = self.products_today[0, 0]
            implied, variance, shared = self._add_bar(time, returns, ticks)
            if shut is not None and lost_count:
                self.gap_level *= ~shut
                self.shut_today += shut * (self.products_today[0, 0] - before)
            if_stale = np.where(stale == 1, 1.0, np.nan)
            implied, spread = implied * if_stale, np.sqrt(variance) * if_stale
        else:
            implied = spread = shared = np.full(len(symbols), np.nan)
        if lost_count:
            if (traded & lost).any():
                self._end_step()
            self._abandon_gaps(lost)
        if lost_count == len(lost):
            self.path.cut()
        noise = self.noise.variance(self.specific.values * self.specific.bars[-1])
        size = np.sqrt(noise * self.scale.usual_level)
        return CovarianceEstimate(symbols, self._arrays(time, noise), implied, spread, size, shared)

    def expected(self, log_return, same_tick):
        rank, loadings = self.loadings.rank, self.loadings
        fresh = (np.abs(log_return) > 0) | same_tick & (log_return == 0)
        fresh &= (self.gap_bars == 0) & (self.suspect == 0) & (loadings.changes > DOUBTED_CHANGES)
        drift = self.specific.values * self.scale.level
        own = drift + 2 * self.noise.variance(drift * self.specific.bars[-1])
        factors = self.scale.factor_covariance[:rank, :rank]
        return expected_returns(loadings.values[:rank], factors, own, log_return, fresh)

    def _add_bar(self, time, returns, ticks):
        path, loadings = self.path, self.loadings.values
        market_season, season = self.profile.at(time)
        seasonal = scaling(market_season, season, len(loadings))
        expected = self.scale.factor_covariance * seasonal
        if self.step_bars == 0:
            path.begin_step(loadings, self.loadings.delay)
        path.add_bar(expected)
        self.step_bars += 1
        self.step_products += expected
        self.products_today += expected
        self.gap_bars += 1
        self.gap_level += self.scale.level * season

        moved = returns != 0
        seen = moved | (ticks.same_tick & (self.loadings.changes >= FIRST_CHANGES))
        gaps = path.gaps(loadings, self.loadings.delay, seen)
        self.specific.guess(returns, self.gap_level, self.gap_bars, self.loadings.changes)
        drift = self.specific.values * self.gap_level
        if not np.count_nonzero(seen):
            uncertainty = np.einsum("ki,ki->i", loadings, path.errors(gaps)[0])
            shared = path.doubt + uncertainty
            variance = drift + self.noise.doubt + shared
            return path.expected_returns(gaps) - self.noise.unconfirmed, variance, shared

        usual = self.scale.usual_level
        level = usual * (self.scale.level * season / usual) ** (1 - ticks.coarseness)
        noise = self.noise.variance(self.specific.values * self.specific.bars[-1] * level)
        own = drift + self.noise.doubt + noise
        returns, jumps = self._settle_suspects(returns, moved)
        change, least = returns + self.noise.unconfirmed, _TICK_VARIANCE * ticks.size**2
        prints = _Prints(seen, moved, change, drift, own, own + path.doubt, least)
        revision, trust, shock = self._filter(gaps, prints, expected)

        unshown = path.expected_returns(gaps) - change
        residual, weight = -unshown * seen, trust / (shock * prints.unexplained)
        self.missed.add(residual, weight, self.gap_level)
        uncertainty = self._score_loadings(gaps, prints, residual, weight, expected * shock)
        counted = self.specific.counted(self.gap_bars)
        ratio = self._add_specific(prints, residual, uncertainty, jumps, shock)
        self._add_scale(
            time, prints, counted, np.minimum(ratio, _LEVEL_LIMIT * shock), revision, shock
        )
        self.loadings.changes += seen
        self.specific.assume(self.loadings.changes == 0, self.loadings.systematic)
        if self.scale.steps >= self.next_learning:
            self._learn(trust * residual * np.sqrt(drift / own / (self.gap_level * shock)), ticks)
        self.scale.refresh(self.loadings.rank)

        kept = np.where(seen, noise / prints.unexplained * (self.suspect == 0), 1.0)
        self.noise.carry(seen, change, kept, own, noise)
        shared = kept**2 * (path.doubt + uncertainty)
        variance = self.noise.doubt + drift * ~seen + shared
        path.shrink_gaps(kept)
        self.gap_bars[seen] = self.gap_level[seen] = 0
        self._end_step()
        return kept * unshown, variance, shared

    def _settle_suspects(self, returns, moves):
        due = self.suspect * moves
        if not np.count_nonzero(due):
            return returns, due
        reversed_ = due * (np.abs(returns + due) < np.abs(due) / _TAKEN_BACK)
        self.own_today = np.maximum(self.own_today - reversed_**2, 0)
        return returns + reversed_, (due - reversed_) ** 2

    def _filter(self, gaps, prints, expected):
        path, loadings = self.path, self.loadings.values
        seen, moved = prints.seen, prints.moved
        surprise = prints.change - path.expected_returns(gaps)
        noise = prints.unexplained * (1 + DOUBTED_CHANGES / (self.loadings.changes + 1))
        loaded = expected.astype(np.float32) @ loadings
        systematic = np.einsum("ki,ki->i", loaded, loadings).astype(float)
        size = surprise**2 / np.maximum(noise + systematic * self.gap_bars, prints.tick_variance)
        counted = size * (possible := np.abs(surprise) < BEYOND_MARKETS)
        if shared_shock(counted[seen]) * _SHOCK_SQUARE >= LEAP:
            at = np.flatnonzero(seen & possible)
            own = np.diag((noise + systematic * (self.gap_bars - 1))[at])
            precision = np.linalg.inv(loadings[:, at].T @ expected @ loadings[:, at] + own)
            left = precision @ surprise[at] / precision.diagonal()
            far = size[at] > LEAP * max(1, np.quantile(counted[seen], 0.5, method="lower"))
            counted[at[far & (left * surprise[at] > (1 - _LEAST_BACKED) * surprise[at] ** 2)]] = 0
        shock = shared_shock(counted[seen])
        trust = (seen & (self.loadings.changes >= _UNTRUSTED_CHANGES)).astype(float)
        np.putmask(self.suspect, moved, 0.0)
        (outliers,) = (moved & (size > _OUTLIER * shock)).nonzero()
        if len(outliers):
            trust[outliers] *= (_OUTLIER * shock / size[outliers]) ** 2
            self.suspect[outliers] = surprise[outliers]

        weight = trust / noise
        prior = path.belief((shock - 1) * expected if shock > 1 else None)
        belief = prior.given(gaps.design, surprise, weight / shock)
        if shock > _WILD_BAR:
            rest = surprise - path.market_revision(gaps, belief)
            weaker = np.maximum(systematic - expected[0, 0] * loadings[0] ** 2, 0)
            size = rest**2 / np.maximum(noise + weaker * self.gap_bars, prints.tick_variance)
            others = min(shock, shared_shock(size[seen]))
            extra = (others - 1) * expected
            extra[0, 0] = (shock - 1) * expected[0, 0]
            belief = path.belief(extra).given(gaps.design, surprise, weight / others)
        self.reversal.add(path.news(belief) / shock**0.25)
        return path.accept(belief), trust, shock

    def _score_loadings(self, gaps, prints, residual, weight, expected):
        path, loadings = self.path, self.loadings.values
        sums, (with_sums, slope, with_slope) = path.sums(gaps), path.errors(gaps)
        uncertainty = np.maximum(np.einsum("ki,ki->i", loadings, with_sums).astype(float), 0)
        free = np.maximum(1 - uncertainty / prints.unexplained, _LEAST_FREE_SHARE)
        self.noise.add(prints.seen & (self.suspect == 0), residual * np.sqrt(weight / free))
        size = residual**2 * weight / np.maximum(prints.tick_variance / prints.unexplained, 1)
        bars = self.specific.counted(self.gap_bars)
        weight = weight * np.sqrt(bars / np.maximum(size / _LOADING_LIMIT, 1))
        unseen = _UNSEEN_SHARE * expected.diagonal().astype(np.float32)
        scaled = weight * self.specific.values
        score = residual.astype(np.float32) * sums - with_sums
        score *= scaled.astype(np.float32)
        information = sums**2 + unseen[:, None] * self.gap_bars.astype(np.float32)
        information *= (scaled * free).astype(np.float32)
        self.loadings.score[:-1] += score
        self.loadings.new_information[:-1] += information

        market = loadings[0].astype(float)
        weight *= market
        self.loadings.score[-1] += weight * (residual * slope - with_slope)
        self.loadings.new_information[-1] += weight * market * (slope**2 + unseen[0])
        return uncertainty

    def _add_specific(self, prints, residual, uncertainty, jumps, shock):
        seen, moved, _, drift, own, *_ = prints
        share = own / prints.unexplained
        weight = share**2 / own
        unsure = weight * uncertainty
        ratio = weight * residual**2 + unsure + (1 - share)
        if np.count_nonzero(self.suspect):
            self.own_today += moved * self.suspect**2
            ratio[self.suspect != 0] = 1
        self.own_today += seen * ratio * drift
        free = np.maximum(1 - unsure, _LEAST_FREE_SHARE)
        fresh = (np.maximum(ratio - 1 + free, 0) + jumps / drift) / free
        self.specific.add(
            seen,
            self.loadings.changes,
            fresh * (self.scale.usual_level / shock),
            self.specific.counted(self.gap_bars),
            _LEAST_SHARE * self.loadings.systematic,
        )
        return ratio

    def _add_scale(self, time, prints, counted, ratio, revision, shock):
        market_season, season = self.profile.at(time)
        counted = counted * prints.seen * (prints.drift / prints.own)
        specific, bars = self.scale.level * float(ratio @ counted), float(counted.sum())
        products = self.step_products + revision
        self.products_today += revision
        seasonal = scaling(market_season, season, len(products))
        self.scale.add(products / seasonal, self.step_bars, shock, specific, bars)
        if self.scale.steps > _SETTLED_STEPS:
            self.profile.add(time, (products[0, 0], specific * season), (self.step_bars, bars))

    def _learn(self, seed, ticks):
        change = self.loadings.learn(self.scale.slow, self.specific.values, seed)
        self.missed.learn(self.loadings.values, self.specific.values, self.loadings.changes > 0)
        self.noise.learn(ticks.coarseness)
        self.path.rebase(change)
        self.scale.rebase(change)
        self.reversal.rebase(change)
        before, self.products_today = self.products_today, change @ self.products_today @ change.T
        self.shut_today *= self.products_today[0, 0] / max(before[0, 0], 1e-300)
        steps = self.scale.steps
        self.next_learning = steps + min(_LEARN_EVERY, 1 + steps // 16)

    def _stated_specific(self, noise):
        specific, jitter = self.specific.values, 2 * noise
        of_twins = np.minimum(specific + jitter, _TWIN_SHARE * self.loadings.systematic)
        return np.maximum(np.maximum(specific, jitter / self._window), of_twins)

    def _arrays(self, time, noise):
        factors, (market_season, season) = len(self.step_products), self.profile.ahead(time)
        of_market, of_others = self.reversal.lasting()
        specific, lasting = self._stated_specific(noise), scaling(of_market, of_others, factors)
        seasonal = scaling(market_season, season, factors) * lasting
        today = np.maximum(self.own_today + self.specific.values * self.gap_level, 1e-6 * specific)
        arrays = self.returns.arrays()
        if np.count_nonzero(self.shut_today):
            share = 1 - self.shut_today / max(self.products_today[0, 0], 1e-300)
            arrays["open_share"] = share.clip(1e-6, 1).astype(np.float32)
        return arrays | {
            "loadings": self.loadings.values,
            "missed": self.missed.correlation,
            "spot_factors": self.scale.factor_covariance * seasonal,
            "spot_specific": (specific * (self.scale.level * season)).astype(np.float32),
            "integrated_factors": self.products_today * lasting,
            "integrated_specific": today.astype(np.float32),
        }
