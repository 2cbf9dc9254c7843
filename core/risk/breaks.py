"""How far prices jumped over past breaks, and so the risk of holding through the next."""

import numpy as np
from scipy.special import stdtrit

from ..grid.bars import MINUTE, BarTime
from ..state import SYMBOLS, Array, Stateful, per_symbol, stored
from .holdings import Holdings

FEWEST_BREAKS = 10
_KEPT = 30  # of each length
_LONG = 240 * MINUTE  # a night or a weekend, and not a lunch or a daily pause
_OPEN_DAYS = 0.25  # how long after a break a first price still counts
_TAILS = 5  # Student's degrees of freedom: gaps carry the news, and are far from normal
_MOST_UNKNOWN = 0.1  # of gross exposure


class Breaks(Stateful):
    gaps = per_symbol("gaps", np.nan, np.float32, shape=(0, SYMBOLS))
    """Simple returns, with a row for each break, oldest first. NaN where there was none."""
    places = stored("places", np.zeros((0, 2), np.int64))
    """Of each: the bar of the week that it followed, and whether it was long."""
    opening = per_symbol("opening", np.nan, np.float32)
    awaited = per_symbol("awaited", False)
    place: list[int] | None = stored("place", None)
    bars_open = stored("bars_open", 0)
    """The same for the latest break, while its first prices are still coming in."""
    last_bar: list[int] | None = stored("last_bar", None)
    """Its place in the week, and its end."""

    def __init__(self) -> None:
        self._samples: tuple[object, dict[int, tuple[Array, Array]]] = (None, {})

    def restart(self) -> None:
        self.place = self.last_bar = None

    def add(self, time: BarTime, gaps: Array | None, left_out: Array | None) -> None:
        """`gaps` are the log returns of first prices after a break. Those `left_out` are false."""
        if time.after_break:
            self._close()
            if self.last_bar is not None:
                self.place = [self.last_bar[0], int(time.start - self.last_bar[1] >= _LONG)]
                self.opening[:], self.awaited[:], self.bars_open = np.nan, True, 0
        self.last_bar = [_bar_of_week(time), time.start + time.interval]
        if self.place is None:
            return
        if gaps is not None:
            first = self.awaited & np.isfinite(gaps)
            self.opening[first], self.awaited[first] = np.expm1(gaps[first]), False
        if left_out is not None:
            self.opening[left_out], self.awaited[left_out] = np.nan, False
        self.bars_open += 1
        if self.bars_open >= _OPEN_DAYS * time.slots:
            self._close()

    def value_at_risk(
        self, time: BarTime, holdings: Holdings, price: Array, gross: Array, confidence: float
    ) -> Array:
        """By book. NaN until there are enough breaks as long as the next one."""
        sample = self._like_the_next(time)
        if sample is None:
            return np.full(len(gross), np.nan)
        gaps, unknown = (values[holdings.columns] for values in sample)
        made = holdings.rough_net(gaps * price[:, None])
        # Student's quantile at unit variance, widened for a variance that so few breaks tell.
        count = gaps.shape[1]
        multiple = stdtrit(_TAILS, confidence) * np.sqrt((1 - 2 / _TAILS) * count / (count - 2))
        value_at_risk = multiple * np.sqrt(np.einsum("bn,bn->b", made, made) / count)
        if unknown.any():
            value_at_risk[holdings.gross(unknown * price) > _MOST_UNKNOWN * gross] = np.nan
        return value_at_risk

    def _close(self) -> None:
        if self.place is not None and np.isfinite(self.opening).any():
            kept = np.ones(len(self.places), bool)
            kept[np.flatnonzero(self.places[:, 1] == self.place[1])[: 1 - _KEPT]] = False
            self.gaps = np.vstack([self.gaps[kept], self.opening])
            self.places = np.vstack([self.places[kept], self.place])
        self.place = None

    def _like_the_next(self, time: BarTime) -> tuple[Array, Array] | None:
        """Their gaps by symbol, and the symbols that have too few."""
        if len(self.places) < FEWEST_BREAKS:
            return None
        # The monitor has no calendar. Holidays only lengthen a break, so the shortest is usual.
        ahead = (self.places[:, 0] - _bar_of_week(time)) % (7 * time.slots)
        long = int((2 * ahead + self.places[:, 1]).min() % 2)
        if self._samples[0] is not self.gaps:
            self._samples = self.gaps, {}
        if long not in self._samples[1]:
            gaps = self.gaps[self.places[:, 1] == long].T.astype(float)
            seen = np.isfinite(gaps).sum(axis=1)
            filled = np.nan_to_num(gaps) * np.sqrt(gaps.shape[1] / np.maximum(seen, 1))[:, None]
            self._samples[1][long] = np.ascontiguousarray(filled), seen < FEWEST_BREAKS / 2
        sample = self._samples[1][long]
        return sample if sample[0].shape[1] >= FEWEST_BREAKS else None


def _bar_of_week(time: BarTime) -> int:
    return time.day % 7 * time.slots + time.slot
