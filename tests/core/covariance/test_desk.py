"""Matrices and minimum-variance weights, against dense arithmetic."""

import numpy as np
import pytest
from scipy import optimize, sparse

from stalewatch.core.covariance.matrix import Covariance
from stalewatch.core.errors import StalewatchError
from stalewatch.core.risk.min_variance import min_variance_weights
from tests.core.covariance.feeds import last_estimate, market, off_diagonal, thin


@pytest.fixture(params=[False, True], ids=["diagonal", "sparse"])
def pair(request):
    rng = np.random.default_rng(0)
    loadings, specific = 1e-3 * rng.normal(1, 0.7, (8, 2)), 1e-7 * rng.uniform(1, 3, 8)
    links = 4e-8 * (np.eye(8, k=1) + np.eye(8, k=-1)) * request.param
    residual = sparse.csr_array(links) if request.param else None
    matrix = Covariance(tuple("ABCDEFGH"), loadings, specific, residual)
    return matrix, loadings @ loadings.T + np.diag(specific) + links


def test_views_agree_with_the_dense_matrix(pair):
    matrix, dense = pair
    correlation = dense / np.sqrt(np.outer(dense.diagonal(), dense.diagonal()))
    np.testing.assert_allclose(matrix.dense(), dense)
    np.testing.assert_allclose(matrix.variances(), dense.diagonal())
    np.testing.assert_allclose(matrix.correlation(), correlation)
    np.testing.assert_allclose(matrix.precision(), np.linalg.inv(dense))
    np.testing.assert_allclose(matrix.systematic().dense() + matrix.idiosyncratic().dense(), dense)
    np.testing.assert_allclose(matrix.subset(["C", "B"]).dense(), dense[np.ix_([2, 1], [2, 1])])
    assert matrix.mean_correlation() == pytest.approx(off_diagonal(correlation).mean())


def test_what_cannot_be_done_is_named(pair):
    matrix, _ = pair
    with pytest.raises(StalewatchError, match="'Z' is not in"):
        matrix.subset(["Z"])
    with pytest.raises(StalewatchError, match="no idiosyncratic variance"):
        matrix.systematic().precision()
    with pytest.raises(StalewatchError, match="at least 1"):
        min_variance_weights(matrix, 0.5)


@pytest.mark.parametrize("bound", [1, 1.3, 2, None])
def test_min_variance_agrees_with_another_solver(pair, bound):
    matrix, dense = pair
    signs = np.hstack([np.eye(8), -np.eye(8)])
    objective = 1e6 * signs.T @ dense @ signs
    expected = optimize.minimize(
        lambda x: x @ objective @ x,
        np.r_[np.full(8, 1 / 8), np.zeros(8)],
        jac=lambda x: 2 * objective @ x,
        bounds=[(0, None)] * 16,
        constraints=[
            {"type": "eq", "fun": lambda x: (signs @ x).sum() - 1},
            {"type": "ineq", "fun": lambda x: (bound or 100) - x.sum()},
        ],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    np.testing.assert_allclose(min_variance_weights(matrix, bound), signs @ expected.x, atol=1e-4)


def test_a_symbol_with_no_variance_gets_no_weight():
    matrix = Covariance(("A", "B", "C"), np.zeros((3, 0)), np.array([0, 1e-6, 3e-6]))
    np.testing.assert_allclose(min_variance_weights(matrix), [0, 0.75, 0.25], atol=1e-7)


@pytest.fixture(scope="module")
def estimate():
    return last_estimate(thin(market(5, 100)[0], 0.3))
