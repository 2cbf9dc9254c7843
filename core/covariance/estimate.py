"""What an estimator knows at the close of one bar. Matrices are built only when asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..numerics.algebra import cholesky
from ..state import Array
from .matrix import Covariance
from .poet import BlockSum, combine
from .window import read_window


@dataclass(frozen=True, eq=False)
class CovarianceEstimate:
    symbols: tuple[str, ...]
    _arrays: Mapping[str, Array]
    implied_return: Array
    """The log return since a stale symbol last moved, as the rest of the market implies it.
    NaN where the symbol is not stale."""
    implied_sd: Array
    """The standard deviation of the true move around `implied_return`."""
    noise: Array
    """The standard deviation of a log price around the true one."""
    _shared_variance: Array = field(default_factory=lambda: np.zeros(0))
    """The part of `implied_sd` squared that comes from the factors."""

    def spot(self) -> Covariance:
        """The covariance of one bar's log returns, now."""
        if self._from_gap:
            return self._factor_form("spot")
        return self._local_pca(self._arrays.get("window_p"))

    def integrated(self) -> Covariance:
        """The covariance summed over the trading day so far."""
        if self._from_gap:
            return self._factor_form("integrated")
        open_bars, factors = self._arrays["block"].tolist()
        block = BlockSum(len(self.symbols))
        if open_bars:
            block.add(self._window()[-open_bars:], self._arrays.get("open_p"), factors)
        parts = block.parts()
        closed = {name: self._arrays[f"closed_{name}"] for name in parts}
        return combine(self.symbols, [closed, parts])

    def raw_spot(self) -> Covariance:
        """The spot covariance with no correction for staleness.

        Beside `gap` it is the window's plain realised covariance, and otherwise that of `raw`.
        """
        if not self._from_gap:
            return self._local_pca(None)
        window = self._window()
        loadings = window.T / np.sqrt(max(len(window), 1))
        return Covariance(self.symbols, loadings, np.zeros(len(self.symbols)))

    def arrays(self) -> dict[str, Array]:
        """All that `from_arrays` needs. An array that has not changed is the same object."""
        return dict(self._arrays)

    @classmethod
    def from_arrays(
        cls, symbols: Sequence[str], arrays: Mapping[str, Array]
    ) -> "CovarianceEstimate":
        """The matrices of a stored estimate, without its implied moves or noise."""
        unknown = np.full(len(symbols), np.nan)
        return cls(tuple(symbols), arrays, unknown, unknown, unknown)

    @property
    def _from_gap(self) -> bool:
        return "loadings" in self._arrays

    def _window(self) -> Array:
        return read_window(self._arrays, len(self.symbols))

    def _local_pca(self, p: Array | None) -> Covariance:
        window, block = self._window(), BlockSum(len(self.symbols))
        if len(window):
            block.add(window, p, int(self._arrays["block"][1]))
        return combine(self.symbols, [block.parts()], 1 / max(len(window), 1))

    def _factor_form(self, kind: str) -> Covariance:
        factors = self._arrays[f"{kind}_factors"]
        root = cholesky(factors)
        if root is None:
            values, vectors = np.linalg.eigh(factors)
            root = vectors * np.sqrt(np.maximum(values, 0))
        # The missed factor takes its part out of each symbol's own variance, which keeps the total.
        own = self._arrays[f"{kind}_specific"].astype(float)
        loadings = np.empty((len(root) + 1, len(own)))
        np.matmul(root.T, self._arrays["loadings"].astype(float), out=loadings[:-1])
        loadings[-1] = missed = self._arrays["missed"] * np.sqrt(own)
        if kind == "integrated" and (share := self._arrays.get("open_share")) is not None:
            # Exact against a symbol that is always open, and between two with the same hours.
            apart = loadings[:-1] * np.sqrt(share * (1 - share))
            loadings = np.vstack([loadings[:-1] * share, apart, missed])
        return Covariance(self.symbols, loadings.T, own - missed**2)
