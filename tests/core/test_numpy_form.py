"""Every bar is stepped twice from the same state: by the kernels, and in plain NumPy."""

import re
from dataclasses import is_dataclass

import numpy as np
import pytest

from stalewatch.core import Monitor, Settings
from stalewatch.core.numerics.algebra import add_gram, upper_root
from stalewatch.core.numerics.elementary import exp
from tests.core.eventful import MARKETS
from tests.core.numpy_form import numpy_form

_DOUBLE, _SINGLE = 1e-9, 1e-4
"""How far two arrays may be apart, as a share of the largest entry, by their precision."""
_FROM_SINGLE = re.compile(
    "/(covariance|check|market_tails|lags|filter|scorer|score|factors|p|p_low|p_high|p_forecast|expected_return"
    "|coefficients|information|odds|surprise|evidence|_?threshold|unchanged|inactive|loop_.*)(/|$)"
)
_ROUNDING = {
    # The real figure is 0, or nearly, and the kernel's is a rounding error.
    "expected_return": 1e-9,
    "lags/implied": 1e-9,
    "lags/over_gap": 1e-9,
    "lags/sums": 1e-6,
    "lags/gain": 1e-3,
    "lags/evidence": 1e-4,
    "p_low": 1e-16,
}


def differences(found, wanted, path=""):
    if is_dataclass(wanted):
        found, wanted = vars(found), vars(wanted)
    if isinstance(wanted, np.ndarray | float | np.floating):
        found, wanted = np.asarray(found), np.asarray(wanted)
        if found.shape != wanted.shape or not _close(found, wanted, path):
            yield path
    elif isinstance(wanted, dict) and found.keys() == wanted.keys():
        if path.endswith("/lags"):  # a gain is dropped when its evidence rounds to 0
            clear = wanted["evidence"] > 1e-3
            found, wanted = (each | {"gain": each["gain"] * clear} for each in (found, wanted))
        for key in wanted:
            yield from differences(found[key], wanted[key], f"{path}/{key}")
    elif isinstance(wanted, list | tuple) and len(found) == len(wanted):
        for at, pair in enumerate(zip(found, wanted, strict=True)):
            if pair[0] is not pair[1]:
                yield from differences(*pair, f"{path}/{at}")
    elif isinstance(wanted, dict | list | tuple) or found != wanted:
        yield path


def _close(found, wanted, path):
    if found.tobytes() == wanted.tobytes():
        return True
    if wanted.dtype.kind != "f":
        return (found == wanted).all()
    if not (finite := np.isfinite(wanted)).all():
        if not np.array_equal(found[~finite], wanted[~finite], equal_nan=True):
            return False
        found, wanted = found[finite], wanted[finite]
    share = _SINGLE if _FROM_SINGLE.search(path) else _DOUBLE
    floor = next((size for end, size in _ROUNDING.items() if path.endswith(end)), 0)
    return np.abs(found - wanted).max(initial=0) <= share * np.abs(wanted).max(initial=0) + floor


@pytest.mark.parametrize("name", MARKETS)
def test_the_kernels_step_as_numpy_does(name):
    make, settings = MARKETS[name]
    monitor, twin = Monitor(Settings(**settings)), Monitor(Settings(**settings))
    state = monitor.state()
    for at, bar in enumerate(make()):
        twin.restore(state)
        result = monitor.update(bar)
        monitor.staleness.work_ahead()
        state = monitor.state()
        if result.ready != twin.staleness.ready:
            continue  # the fit has a reference of its own, in statsmodels
        with numpy_form():
            plain = twin.update(bar)
        twin.staleness.work_ahead()
        assert not list(differences((result, state), (plain, twin.state()))), f"on bar {at}"
    assert result.ready


def test_the_numpy_form_may_call_no_kernel():
    with numpy_form(), pytest.raises(AssertionError, match="no NumPy form"):
        upper_root(np.eye(2), 0.0, np.eye(2))


def test_the_eventful_market_has_every_fault():
    make, settings = MARKETS["eventful"]
    monitor = Monitor(Settings(**settings))
    results = [monitor.update(bar) for bar in make()]
    words = " ".join(line for each in results for line in each.notices)
    words += " ".join(alert.message for each in results for alert in each.alerts)
    for sign in (
        *("had no bar", "repeated its last bar", "collapsed", "No bars at all", "are stale"),
        *("in a loop", "flickering", "factor of 100", "bad print", "split", "swapped", "late"),
        *("retired", "no volume"),
    ):
        assert sign in words
    reasons = {reason for each in results for reason in each.stale_reason}
    assert reasons == {"", "same_tick", "no_trade", "fault", "shut"}
    assert results[-1].refits and np.isfinite(results[-1].reference_close).any()


@pytest.mark.parametrize("shape", [(1, 1), (5, 3), (28, 1100)])
def test_a_gram_matrix_and_its_root(shape):
    rows = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    total, root = np.ones((2, len(rows), len(rows)))
    add_gram(rows, 0.5, total)
    wanted = 0.5 + rows.astype(float) @ rows.T
    np.testing.assert_allclose(np.triu(total), np.triu(wanted), atol=1e-5 * wanted.max())
    assert upper_root(wanted, 2.0, root)
    np.testing.assert_allclose(root.T, np.linalg.cholesky(wanted + 2 * np.eye(len(rows))))
    assert not upper_root(-wanted, 0.0, root)


def test_the_series_for_exp():
    points = np.linspace(-40, 40, 161)
    np.testing.assert_allclose(list(map(exp, points)), np.exp(points), rtol=1e-11)
