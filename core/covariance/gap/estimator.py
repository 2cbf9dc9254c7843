"""The `gap` estimator: a price change is the sum of the latent returns since the last trade.

A symbol that trades after g bars shows y = λ'(f₁ + … + f_g) + e + u - u₀, where Var e = g ψ, and u
and u₀ are the noise in this price and the last. Each bar filters the factor returns f, and takes a
step of online EM for the loadings λ and the variances.
"""

import math

import numpy as np

from stalewatch.core.grid.bars import BarTime
from stalewatch.core.grid.ticks import TickReading
from stalewatch.core.numerics.kernels import kernel
from stalewatch.core.settings import Settings
from stalewatch.core.state import Array, scratch

from ..estimate import CovarianceEstimate
from .memory import GapMemory
from .noise import noise_variance
from .others import expected_returns
from .prints import DOUBTED_CHANGES, Prints
from .scale import rescale
from .shock import LEAP, market_shock, shared_shock

_LEARN_EVERY = 30  # steps; more often at first
_SETTLED_STEPS = 60  # before these, the scale is too poor to teach the time of day
_TWIN_SHARE = 0.1  # of systematic variance, below which noise stays in the matrix
_WILD_BAR = 2  # times the expected variance: worth asking whether one factor is behind it


class GapEstimator(GapMemory):
    _lost, _fresh = scratch(bool), scratch(bool)
    _returns, _own = scratch(), scratch()

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._prints = Prints()

    def reindex(self, source: Array) -> None:
        super().reindex(source)
        self._prints.reindex(source)

    def restart(self) -> None:
        self._abandon_gaps(np.ones(len(self.gap_bars), dtype=bool))
        self._end_step()
        self.path.cut()
        self.day = -1

    def update(
        self,
        time: BarTime,
        symbols: tuple[str, ...],
        log_return: Array,
        stale: Array,
        traded: Array,
        p: Array,
        ticks: TickReading,
        shut: Array | None = None,
        suspect: Array | None = None,
    ) -> CovarianceEstimate:
        """No time passes for a symbol that is `shut`. A `suspect` one is taken to be unseen."""
        count, lost = len(symbols), self._lost
        shown, implied, spread = np.empty(count, np.float32), np.empty(count), np.empty(count)
        suspect = np.zeros(count, bool) if suspect is None else suspect
        lost_count = self._sort_returns(np.ascontiguousarray(log_return, float), suspect, shown)
        if lost_count:
            self._abandon_gaps(lost)
        if time.day != self.day:
            self.day = time.day
            self.profile.end_day(time.slots)
            self.products_today[:] = 0
            self.own_today[:] = self.shut_today[:] = 0
        if lost_count < count:
            self.returns.append(shown)
            before = self.products_today[0, 0]
            self._add_bar(time, ticks, implied, spread)
            if shut is not None and lost_count:
                self.gap_level *= ~shut
                self.shut_today += shut * (self.products_today[0, 0] - before)
        else:
            implied[:] = spread[:] = self._prints.shared[:] = np.nan
        if lost_count:
            if np.count_nonzero(traded & lost):  # a first print starts a gap, so the step must end
                self._end_step()
            self._abandon_gaps(lost)
        if lost_count == count:
            self.path.cut()
        return self._estimate(time, symbols, np.asarray(stale, np.int8), implied, spread)

    def expected(self, log_return: Array, same_tick: Array) -> Array:
        """Before `update`: each symbol's return on this bar, as the other symbols imply it."""
        self._find_fresh(log_return, same_tick)
        factors, loadings = self.scale.factor_covariance, self.loadings.values[: self.loadings.rank]
        return expected_returns(loadings, factors, self._own, log_return, self._fresh)

    @kernel
    def _find_fresh(self, log_return: Array, same_tick: Array) -> None:
        """The returns that span just this bar, and the variance of each one's own part."""
        for i in range(len(log_return)):
            seen = (abs(log_return[i]) > 0) | same_tick[i] & (log_return[i] == 0)
            known = (self.suspect[i] == 0) & (self.loadings.changes[i] > DOUBTED_CHANGES)
            self._fresh[i] = seen & known & (self.gap_bars[i] == 0)
            drift = self.specific.values[i] * self.scale.level
            noise = noise_variance(self.noise.share[i], drift * self.specific.bars[-1, i])
            self._own[i] = drift + 2 * noise

    @kernel
    def _sort_returns(self, log_return: Array, suspect: Array, shown: Array) -> int:
        """Returns how many are lost. The plain window is `shown` a suspect price's moves, but for
        a leap to a wrong level or back."""
        lost = 0
        for i in range(len(log_return)):
            value = log_return[i] if math.isfinite(log_return[i]) else 0.0
            self._lost[i] = suspect[i] or not math.isfinite(log_return[i])
            limit = LEAP * (self.loadings.systematic[i] + self.specific.values[i])
            shown[i] = 0.0 if suspect[i] & (value * value > limit) else value
            self._returns[i] = 0.0 if self._lost[i] else value
            lost += self._lost[i]
        return lost

    def _add_bar(self, time: BarTime, ticks: TickReading, implied: Array, spread: Array) -> None:
        """Fills in the mean and standard deviation of each true log price, less the one shown."""
        path, prints, loadings, returns = self.path, self._prints, self.loadings, self._returns
        market_season, season = self.profile.at(time)
        expected, level = np.empty(self.step_products.shape), self.scale.level * season
        rescale(self.scale.factor_covariance, market_season, season, expected)
        if self.step_bars == 0:
            path.begin_step(loadings.values, loadings.delay)
        path.add_bar(expected)
        self.step_bars += 1
        self.step_products += expected
        self.products_today += expected

        seen, new = prints.arrive(self, returns, ticks, level)
        if new:
            self.specific.guess(returns, self.gap_level, self.gap_bars, loadings.changes)
        before = path.open_gaps(loadings.values, loadings.delay, prints.seen)
        prints.measure(self, returns, ticks, level)
        if not seen:
            prints.close(self, path.gaps(loadings.values), implied, spread)
            return
        prints.compare(self, before, expected.astype(np.float32) @ loadings.values)
        shock = market_shock(prints, seen, self, expected)
        revision = self._filter(expected, shock)

        gaps, evidence = path.gaps(loadings.values), prints.evidence
        prints.score(self, gaps, evidence, shock)
        self.missed.add(prints.residual, prints.weight, self.gap_level)
        self.noise.add(prints.teaches_noise, prints.standardised)
        loadings.add(gaps, evidence, expected, shock)
        shown, bars = prints.square(self, gaps, shock)
        said = prints.seen, loadings.changes, prints.fresh, prints.counted_bars
        self.specific.add(*said, loadings.systematic)
        self._add_scale(
            time, revision, shock, self.scale.level * shown, bars, market_season, season
        )
        loadings.changes += prints.seen
        if np.count_nonzero(loadings.changes) < len(returns):
            self.specific.assume(loadings.changes == 0, loadings.systematic)
        if self.scale.steps >= self.next_learning:
            self._learn(shock, ticks)
        self.scale.refresh(loadings.rank)
        prints.close(self, gaps, implied, spread)
        path.shrink_gaps(prints.kept)
        self._end_step()

    def _filter(self, expected: Array, shock: float) -> Array:
        """Update the path, on a bar with `shock` times the `expected` variance. Returns the
        revision of the sum of f f'."""
        path, prints = self.path, self._prints
        prints.weigh(self, shock)
        extra = (shock - 1) * expected if shock > 1 else None
        belief = path.given(prints.surprise, prints.weight, extra)
        if shock > _WILD_BAR:  # the first factor may explain it all, and then the rest is no wilder
            rest = prints.surprise - path.market_revision(belief)
            weaker = np.maximum(
                prints.systematic - expected[0, 0] * self.loadings.values[0] ** 2, 0
            )
            variance = np.maximum(prints.doubted + weaker * self.gap_bars, prints.tick_variance)
            sizes = (rest**2 / variance)[prints.seen]
            others = min(shock, shared_shock(sizes, len(sizes)))
            extra = (others - 1) * expected
            extra[0, 0] = (shock - 1) * expected[0, 0]
            belief = path.given(prints.surprise, prints.weight * (shock / others), extra)
        revision, news = path.accept(belief)
        # Halfway to standardised: wild bars weigh more, as they do in a variance, but not all.
        self.reversal.add(news, shock**-0.25)
        return revision

    def _add_scale(
        self,
        time: BarTime,
        revision: Array,
        shock: float,
        specific: float,
        bars: float,
        market_season: float,
        season: float,
    ) -> None:
        """What the step says of the market's level."""
        self.products_today += revision
        products = self.step_products + revision
        market = products.item(0)
        rescale(products, 1 / market_season, 1 / season, products)
        self.scale.add(products, self.step_bars, shock, specific, bars)
        if self.scale.steps > _SETTLED_STEPS:
            self.profile.add(time, (market, specific * season), (self.step_bars, bars))

    def _learn(self, shock: float, ticks: TickReading) -> None:
        prints = self._prints
        per_bar = prints.drift / prints.own / (self.gap_level * shock)
        seed = prints.trust * prints.residual * np.sqrt(per_bar)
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

    def _estimate(
        self, time: BarTime, symbols: tuple[str, ...], stale: Array, implied: Array, spread: Array
    ) -> CovarianceEstimate:
        market_season, season = self.profile.ahead(time)
        of_market, of_others = self.reversal.lasting()
        spot, today = np.empty(len(stale), np.float32), np.empty(len(stale), np.float32)
        noise, shape = np.empty(len(stale)), self.step_products.shape
        self._state_own(stale, self.scale.level * season, implied, spread, noise, spot, today)
        arrays = self.returns.arrays()
        arrays["loadings"], arrays["missed"] = self.loadings.values, self.missed.correlation
        arrays["spot_specific"], arrays["spot_factors"] = spot, np.empty(shape)
        arrays["integrated_specific"], arrays["integrated_factors"] = today, np.empty(shape)
        now = market_season * of_market, season * of_others
        rescale(self.scale.factor_covariance, *now, arrays["spot_factors"])
        rescale(self.products_today, of_market, of_others, arrays["integrated_factors"])
        if np.count_nonzero(self.shut_today):
            # Floored, so that a symbol that has yet to open leaves the matrix invertible.
            share = 1 - self.shut_today / max(self.products_today[0, 0], 1e-300)
            arrays["open_share"] = share.clip(1e-6, 1).astype(np.float32)
        return CovarianceEstimate(
            symbols, arrays, implied, spread, noise, self._prints.shared.copy()
        )

    @kernel
    def _state_own(
        self,
        stale: Array,
        level: float,
        implied: Array,
        spread: Array,
        noise: Array,
        spot: Array,
        today: Array,
    ) -> None:
        """ψ is stated with two floors. Without them an optimiser would find no risk at all in a
        price pinned between two ticks, or in the spread between twins, whose marks still jitter."""
        for i in range(len(stale)):
            specific = self.specific.values[i]
            variance = noise_variance(self.noise.share[i], specific * self.specific.bars[-1, i])
            of_twins = min(specific + 2 * variance, _TWIN_SHARE * self.loadings.systematic[i])
            stated = max(max(specific, 2 * variance / self._window), of_twins)
            spot[i], noise[i] = stated * level, math.sqrt(variance * self.scale.usual_level)
            today[i] = max(self.own_today[i] + specific * self.gap_level[i], 1e-6 * stated)
            if stale[i] != 1:
                implied[i] = spread[i] = math.nan

    def _abandon_gaps(self, lost: Array) -> None:
        """These gaps will never show their return: the day's sum gets their expected variance."""
        self.own_today += lost * self.specific.values * self.gap_level
        self.noise.forget(lost)
        self.path.shrink_gaps(1.0 - lost)
        for values in (self.suspect, self.gap_bars, self.gap_level):
            np.putmask(values, lost, 0.0)

    def _end_step(self) -> None:
        self.step_bars = 0
        self.step_products.fill(0)
