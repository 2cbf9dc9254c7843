"""One bar's prices as `gap` weighs them: how far each is trusted, and what it then teaches.

The kernels here are the per-symbol arithmetic of `GapEstimator`, in the order that it calls them.
"""

import math

import numpy as np

from stalewatch.core.grid.ticks import TickReading
from stalewatch.core.numerics.elementary import exp
from stalewatch.core.numerics.kernels import kernel
from stalewatch.core.state import SYMBOLS, Array, Stateful, scratch

from .factor_path import Gaps
from .loadings import Evidence
from .memory import GapMemory
from .noise import noise_variance
from .scale import LONGEST_GAP
from .specific import FIRST_CHANGES

# Limits on one price change, in variances.
_OUTLIER = 8.0**2  # on a bar on which the market itself is calm
_LEVEL_LIMIT = 5.0**2  # on what it says of the market's level
_LOADING_LIMIT = 3.0**2  # past this, its pull on the loadings grows no more (Huber's rule)
BEYOND_MARKETS = math.log(3)  # a change so large is a fault, however many symbols have one
_TAKEN_BACK = 3  # a change that leaves under a third of an outlier has reversed it
_TICK_VARIANCE = 0.25  # in ticks², the least to hold a change against: one tick is never wild

# A new symbol's variance is a guess, and too low a guess would let it steer the factors.
_UNTRUSTED_CHANGES = 3  # until then it has no scale by which to tell a bad print
DOUBTED_CHANGES = 10  # its variance counts double at about this many

# Of a residual that the factors have not already fitted. It damps EM; chosen on the stock panels.
_LEAST_FREE_SHARE = 0.25


class Prints(Stateful):
    """It stores nothing: every array has an entry for each symbol, and lasts one bar."""

    seen, moved = scratch(bool), scratch(bool)
    """It traded, at a new price or at the same tick."""
    change, jump = scratch(), scratch()
    """Over its open gap; and the square of an outlier before it that has held."""
    drift, noise, own, unexplained = scratch(), scratch(), scratch(), scratch()
    """Variances: of its own true return since it was last seen, g ψ; of the noise in this price;
    of those two and the noise in the last; of that and the factor returns that left the path."""
    tick_variance, systematic, doubted = scratch(), scratch(), scratch()
    """Of a tick; of one bar's factors; and `unexplained`, widened for a new symbol."""
    surprise, size, sizes = scratch(), scratch(), scratch()
    """`change` less the expected; its square in variances; and those of the seen, listed."""
    trust, weight, residual, standardised = scratch(), scratch(), scratch(), scratch()
    counted_bars, fresh, kept = scratch(), scratch(), scratch()
    shared = scratch()
    """The variance of the true log price that comes from doubt about the factors."""
    teaches_noise = scratch(bool)
    _evidence = scratch(np.float32, (len(Evidence._fields), SYMBOLS))

    def reindex(self, source: Array) -> None:
        super().reindex(source)
        self._named = Evidence(*self._evidence)

    @property
    def evidence(self) -> Evidence:
        return self._named

    @kernel
    def arrive(
        self, gap: GapMemory, returns: Array, ticks: TickReading, level: float
    ) -> tuple[int, int]:
        """Lengthen every gap by a bar at that `level` of variance. Returns how many symbols are
        seen, and how many of those are too new to have a variance."""
        seen = new = 0
        for i in range(len(returns)):
            gap.gap_bars[i] += 1
            gap.gap_level[i] += level
            known = gap.loadings.changes[i] >= FIRST_CHANGES
            self.moved[i] = returns[i] != 0
            self.seen[i] = self.moved[i] | ticks.same_tick[i] & known
            seen += self.seen[i]
            new += self.moved[i] > known
        return seen, new

    @kernel
    def measure(self, gap: GapMemory, returns: Array, ticks: TickReading, level: float) -> None:
        """Each change, and its variances."""
        usual = gap.scale.usual_level
        log_level = math.log(level / usual)
        for i in range(len(returns)):
            specific, noise = gap.specific.values[i], 0.0
            if self.seen[i]:  # a spread widens with volatility, and a tick does not
                widened = usual * exp(log_level * (1 - ticks.coarseness[i]))
                noise = noise_variance(
                    gap.noise.share[i], specific * gap.specific.bars[-1, i] * widened
                )
            self.drift[i], self.noise[i] = specific * gap.gap_level[i], noise
            self.own[i] = self.drift[i] + gap.noise.doubt[i] + noise
            self.unexplained[i] = self.own[i] + gap.path.doubt[i]
            self.tick_variance[i] = _TICK_VARIANCE * ticks.size[i] * ticks.size[i]
            self.change[i], self.jump[i] = returns[i] + gap.noise.unconfirmed[i], 0.0
            # An outlier that the next change takes back was a bad print, and any other was a jump.
            due = gap.suspect[i] * self.moved[i]
            if due and abs(returns[i] + due) < abs(due) / _TAKEN_BACK:
                self.change[i] += due
                # In a market that never closes, the bad print may have been yesterday's.
                gap.own_today[i] = max(gap.own_today[i] - due * due, 0.0)
            else:
                self.jump[i] = due * due

    @kernel
    def compare(self, gap: GapMemory, expected: Array, loaded: Array) -> None:
        """Hold the changes against the `expected`. `loaded` is the factor covariance times Λ."""
        count = 0
        for i in range(len(expected)):
            self.systematic[i] = 0.0
        for k in range(len(loaded)):
            for i in range(len(expected)):
                self.systematic[i] += loaded[k, i] * gap.loadings.values[k, i]
        for i in range(len(expected)):
            self.doubted[i] = self.unexplained[i] * (
                1 + DOUBTED_CHANGES / (gap.loadings.changes[i] + 1)
            )
            surprise = self.surprise[i] = self.change[i] - expected[i]
            variance = self.doubted[i] + self.systematic[i] * gap.gap_bars[i]
            self.size[i] = surprise * surprise / max(variance, self.tick_variance[i])
            self.sizes[count] = self.size[i] * (abs(surprise) < BEYOND_MARKETS)
            count += self.seen[i]

    @kernel
    def weigh(self, gap: GapMemory, shock: float) -> None:
        """Trust each change from 0 to 1, on a bar with `shock` times the expected variance."""
        for i in range(len(self.seen)):
            trust = 1.0 * (self.seen[i] & (gap.loadings.changes[i] >= _UNTRUSTED_CHANGES))
            gap.suspect[i] *= not self.moved[i]
            if self.moved[i] & (self.size[i] > _OUTLIER * shock):
                within = _OUTLIER * shock / self.size[i]
                trust, gap.suspect[i] = trust * within * within, self.surprise[i]
            self.trust[i], self.weight[i] = trust, trust / (self.doubted[i] * shock)

    @kernel
    def score(self, gap: GapMemory, gaps: Gaps, evidence: Evidence, shock: float) -> None:
        """What the filtered path leaves of each change, and its weight for noise and loadings."""
        for i in range(len(self.seen)):
            residual = self.residual[i] = (self.change[i] - gaps.returns[i]) * self.seen[i]
            precision = 1 / self.unexplained[i]
            weight = self.weight[i] = self.trust[i] * precision / shock
            gaps.uncertainty[i] = max(gaps.uncertainty[i], np.float32(0))
            # A symbol that steers the factors itself shows only part of the error in its loadings.
            free = max(1 - gaps.uncertainty[i] * precision, _LEAST_FREE_SHARE)
            self.standardised[i] = residual * math.sqrt(weight / free)
            self.teaches_noise[i] = self.seen[i] & (gap.suspect[i] == 0)
            # Least squares would weigh a gap by 1/g. But a thin symbol trades sooner when the
            # market moves more, and that would overstate its loadings.
            size = residual * residual * weight / max(self.tick_variance[i] * precision, 1.0)
            bars = self.counted_bars[i] = min(
                gap.gap_bars[i], LONGEST_GAP * gap.specific.bars[-1, i]
            )
            weight *= math.sqrt(bars / max(size / _LOADING_LIMIT, 1.0))
            evidence.residual[i], evidence.bars[i] = residual, gap.gap_bars[i]
            evidence.weight[i], evidence.delay_weight[i] = weight * gap.specific.values[i], weight
            evidence.free_weight[i] = weight * gap.specific.values[i] * free

    @kernel
    def square(self, gap: GapMemory, gaps: Gaps, shock: float) -> tuple[float, float]:
        """The expected square of each symbol's own change, as a multiple of its variance. Returns
        the bars' worth of variance that they show together, and the bars behind that."""
        shown = bars = 0.0
        for i in range(len(self.seen)):
            seen, suspect, share = self.seen[i], gap.suspect[i], self.own[i] / self.unexplained[i]
            weight = share / self.unexplained[i]
            unsure = weight * gaps.uncertainty[i]
            ratio = weight * self.residual[i] * self.residual[i] + unsure + (1 - share)
            ratio = 1.0 if suspect else ratio
            gap.own_today[i] += self.moved[i] * suspect * suspect + seen * ratio * self.drift[i]
            # Where the factors fit a symbol's noise, EM mostly repeats the old ψ. Discount that.
            free = max(1 - unsure, _LEAST_FREE_SHARE)
            fresh = max(ratio - 1 + free, 0.0) + self.jump[i] / self.drift[i]
            self.fresh[i] = fresh * gap.scale.usual_level / (free * shock)
            # A price that is mostly noise says little of the market's level.
            counted = self.counted_bars[i] * seen * self.drift[i] / self.own[i]
            shown += min(ratio, _LEVEL_LIMIT * shock) * counted
            bars += counted
        return shown, bars

    @kernel
    def close(self, gap: GapMemory, gaps: Gaps, implied: Array, spread: Array) -> None:
        """End the seen gaps, but for the share `kept` that may be noise. Fills in the mean and
        standard deviation of each true log price, less the one that was shown."""
        for i in range(len(self.seen)):
            kept, noise, drift = 1.0, self.noise[i], self.drift[i]
            if self.seen[i]:
                # An outlier is far too large to be noise, so it is believed whole or not at all.
                kept, drift = noise / self.unexplained[i] * (gap.suspect[i] == 0), 0.0
                believed = (kept > 0) * (1 - kept) * (1 - kept) * noise
                gap.noise.doubt[i] = kept * kept * (self.own[i] - noise) + believed
                gap.gap_bars[i] = gap.gap_level[i] = 0.0
            self.kept[i], gap.noise.unconfirmed[i] = kept, kept * self.change[i]
            systematic = gap.path.doubt[i] + gaps.uncertainty[i]
            implied[i] = kept * (gaps.returns[i] - self.change[i])
            self.shared[i] = kept * kept * systematic
            spread[i] = math.sqrt(gap.noise.doubt[i] + drift + self.shared[i])
