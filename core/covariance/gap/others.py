"""What the other symbols' returns on one bar say that each symbol's should be."""

import math

import numpy as np

from stalewatch.core.numerics.algebra import add_gram, ranked, upper_root
from stalewatch.core.numerics.kernels import kernel
from stalewatch.core.state import Array

_LARGEST_RETURN = 4.0  # in standard deviations, on a bar as wild as this one
_MEDIAN_TO_SD = 1.5  # of sizes, under the normal law


def expected_returns(
    loadings: Array,
    factor_covariance: Array,
    own: Array,
    returns: Array,
    fresh: Array,
    largest: float = _LARGEST_RETURN,
) -> Array:
    """E[rᵢ | the `fresh` returns but rᵢ], for covariance Λ'SΛ + diag(`own`). Λ is (r, d), in
    single precision, and S is the first r rows and columns of `factor_covariance`."""
    rank, expected = len(loadings), np.zeros(len(own))
    root, system = np.empty((rank, rank)), np.empty((rank, rank))
    if not upper_root(np.ascontiguousarray(factor_covariance[:rank, :rank]), 0.0, root):
        return expected
    unit = root.astype(np.float32) @ loadings
    work, sizes = np.zeros((4, len(own)), np.float32), np.empty(len(own))
    if not (count := _measure(unit, own, returns, fresh, work, sizes)):
        return expected
    limit = largest * max(1.0, _MEDIAN_TO_SD * ranked(sizes, count, (count - 1) // 2))
    scaled = np.empty(unit.shape, np.float32)
    _weigh(unit, own, returns, fresh, limit, work, scaled)
    add_gram(scaled, 0.0, system)
    if upper_root(system, 1.0, root):
        _leave_out(unit, root, work, expected)
    return expected


@kernel
def _measure(
    unit: Array, own: Array, returns: Array, fresh: Array, work: Array, sizes: Array
) -> int:
    """Lists the `sizes` of the fresh returns in standard deviations, and counts them."""
    sd, count = work[0], 0
    for k in range(len(unit)):
        for i in range(len(own)):
            sd[i] += unit[k, i] * unit[k, i]
    for i in range(len(own)):
        sd[i] = math.sqrt(sd[i] + own[i])
    for i in range(len(own)):
        sizes[count] = abs(returns[i] / sd[i])
        count += fresh[i]
    return count


@kernel
def _weigh(
    unit: Array, own: Array, returns: Array, fresh: Array, limit: float, work: Array, scaled: Array
) -> None:
    sd, root_weight, clipped = work[0], work[1], work[2]
    for i in range(len(own)):
        clipped[i] = min(max(returns[i], -limit * sd[i]), limit * sd[i]) if fresh[i] else 0.0
        root_weight[i] = fresh[i] / math.sqrt(own[i])
    for k in range(len(unit)):
        for i in range(len(own)):
            scaled[k, i] = unit[k, i] * root_weight[i]


@kernel
def _leave_out(unit: Array, root: Array, work: Array, expected: Array) -> None:
    """The usual identity for leaving one observation out of a regression. `unit` first becomes
    the loadings on factors whose posterior is standard normal."""
    root_weight, returns, leverage = work[1], work[2], work[3]
    for k in range(len(unit)):
        for j in range(k):
            multiple = np.float32(root[j, k])
            for i in range(len(expected)):
                unit[k, i] -= multiple * unit[j, i]
        scale, factor = np.float32(1 / root[k, k]), np.float32(0)
        for i in range(len(expected)):
            unit[k, i] *= scale
            weighted = unit[k, i] * root_weight[i]
            leverage[i] += weighted * weighted
            factor += weighted * (root_weight[i] * returns[i])
        for i in range(len(expected)):
            expected[i] += factor * unit[k, i]
    for i in range(len(expected)):
        expected[i] = (expected[i] - leverage[i] * returns[i]) / max(1.0 - leverage[i], 1e-5)
