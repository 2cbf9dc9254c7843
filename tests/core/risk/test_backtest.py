"""The backtest's interval against simulation, and its tests against scipy and brute force."""

from itertools import product

import numpy as np
import pytest
from scipy import signal, stats

from stalewatch.core.risk.backtest import backtest, breach_rate


def ratios(flags, chance):
    """Kupiec's and Christoffersen's statistics, which are G-tests."""
    counts = [sum(flags), len(flags) - sum(flags)]
    expected = np.array([chance, 1 - chance]) * len(flags)
    coverage = stats.power_divergence(counts, expected, lambda_=0).statistic
    table = stats.contingency.crosstab(flags[:-1], flags[1:]).count
    return coverage, stats.chi2_contingency(table, correction=False, lambda_=0).statistic


def test_p_values_are_those_of_counting_every_sequence():
    every, chance = np.array(list(product([False, True], repeat=8))), 0.2
    hits = every.sum(axis=1)
    weights = chance**hits * (1 - chance) ** (8 - hits)
    coverage, order = np.array([ratios(flags, chance) for flags in every]).T
    for at, flags in enumerate(every):
        found = backtest(flags, 1, 1 - chance)
        for value, ratio in (
            (found.kupiec, coverage),
            (found.conditional_coverage, coverage + order),
        ):
            assert value == pytest.approx(weights[ratio >= ratio[at] - 1e-9].sum())
        exact = (order[hits == hits[at]] >= order[at] - 1e-9).mean()
        exact = exact if 2 <= hits[at] <= 6 else np.nan
        assert found.independence == pytest.approx(exact, nan_ok=True)


@pytest.mark.parametrize("count", [4000, 8000], ids=["counted", "chi-square"])
def test_with_many_breaches_they_are_the_textbook_s(count):
    flags = np.random.default_rng(count).random(count) < 0.105
    (coverage, order), found = ratios(flags, 0.1), backtest(flags, 1, 0.9)
    assert found.kupiec == pytest.approx(stats.chi2.sf(coverage, 1), abs=0.03)
    assert found.independence == pytest.approx(stats.chi2.sf(order, 1), abs=0.06)
    assert found.conditional_coverage == pytest.approx(stats.chi2.sf(coverage + order, 2), abs=0.02)


@pytest.mark.parametrize(
    ("windows", "breaches", "verdict"),
    [
        (0, [], "unknown"),
        (1, [], "unknown"),
        (100, [7], "unknown"),
        (10, [1, 4, 8], "too_many"),
        (500, range(0, 500, 100), "passed"),
        (500, range(5), "clustered"),
        (500, range(0, 500, 40), "too_many"),
        (1000, [], "too_rare"),
    ],
)
def test_verdicts_count_each_window_once(windows, breaches, verdict):
    flags = np.isin(np.arange(windows), breaches).repeat(30)
    found = backtest(flags, 30, 0.99)
    assert (found.windows, found.breaches, found.verdict) == (windows, len(breaches), verdict)


def test_breaches_between_the_tested_windows_still_count():
    bars = np.arange(15_000)
    found = backtest((bars % 3000 == 0) | (bars % 30 == 7), 30, 0.99)
    assert (found.breaches, found.kupiec, found.verdict) == (5, pytest.approx(1), "too_many")


def test_a_sound_model_fails_about_one_time_in_ten():
    paths = np.random.default_rng(0).standard_normal((400, 5005)).cumsum(axis=1)
    breached = paths[:, 5:] - paths[:, :-5] < stats.norm.ppf(0.01) * np.sqrt(5)
    assert (
        0.04 < np.mean([backtest(flags, 5, 0.99).verdict != "passed" for flags in breached]) < 0.14
    )


def test_no_breach_bounds_the_rate_as_independent_windows_would():
    assert breach_rate(np.zeros(6000), 30) == pytest.approx((0, 0, 1 - 0.025 ** (1 / 200)))
    assert breach_rate(np.ones(6000), 30) == pytest.approx((1, 0.025 ** (1 / 200), 1))
    assert breach_rate(np.zeros(0), 30)[1:] == (0, 1)
    assert breach_rate(np.zeros(3), 30)[2] == pytest.approx(0.975)


@pytest.mark.parametrize(("horizon", "swing"), [(1, 0), (30, 0), (1, 0.5), (30, 0.3)])
def test_the_interval_covers_the_true_rate_under_overlap_and_clustering(horizon, swing):
    rng, runs, bars, keep = np.random.default_rng(0), 300, 10_000, 0.99
    shocks, returns = rng.standard_normal((2, runs, bars + horizon))
    returns *= np.exp(swing * signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], shocks))
    path = returns.cumsum(axis=1)
    made = path[:, horizon:] - path[:, :-horizon]
    breached = made < np.quantile(made, 0.01)
    rate, low, high = np.array([breach_rate(flags, horizon) for flags in breached]).T
    assert ((low <= 0.01) & (high >= 0.01)).mean() >= 0.92  # 95%, less what chance allows
    assert np.median(high - low) < 1.6 * np.ptp(np.quantile(rate, [0.025, 0.975]))
