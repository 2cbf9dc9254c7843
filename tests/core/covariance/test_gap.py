import numpy as np
import pytest

from stalewatch.core.covariance.estimate import CovarianceEstimate
from stalewatch.core.covariance.gap.factor_path import FactorPath
from stalewatch.core.covariance.gap.scale import MarketScale
from tests.core.covariance.feeds import (
    Feed,
    distance,
    hold,
    last_estimate,
    market,
    off_diagonal,
    thin,
)

pytestmark = pytest.mark.filterwarnings("error")


def test_filter_agrees_with_dense_conditioning():
    rng = np.random.default_rng(0)
    symbols, bars, factors = 7, 12, 2
    loadings = rng.standard_normal((factors, symbols)).astype(np.float32)
    prior = np.array([[1.5, 0.3], [0.3, 0.8]])
    path = FactorPath(factors)
    path.reindex(np.full(symbols, -1))
    last, rows, seen, noises = np.zeros(symbols, int), [], [], []
    for bar in range(1, bars + 1):
        moved = (rng.uniform(size=symbols) < 0.5) | (bar - last == 3)
        returns, noise = rng.standard_normal(symbols), 0.5 * (bar - last)
        path.begin_step(loadings, np.zeros(symbols))
        path.add_bar(prior)
        surprise = returns - path.open_gaps(loadings, np.zeros(symbols), moved)
        path.accept(path.given(surprise, moved / noise))
        path.shrink_gaps(1.0 - moved)
        for symbol in np.flatnonzero(moved):
            in_gap = (np.arange(bars) >= last[symbol]) & (np.arange(bars) < bar)
            rows.append(np.kron(in_gap[::-1], loadings[:, symbol]))
            seen.append(returns[symbol])
            noises.append(noise[symbol])
        last[moved] = bar
    design, whole = np.array(rows), np.kron(np.eye(bars), prior)
    gain = whole @ design.T @ np.linalg.inv(design @ whole @ design.T + np.diag(noises))
    np.testing.assert_allclose(path.mean[:6], (gain @ seen)[:6], atol=1e-5)
    posterior = whole - gain @ design @ whole
    np.testing.assert_allclose(path.covariance[:6, :6], posterior[:6, :6], atol=1e-5)


@pytest.mark.parametrize("symbols", [1, 2, 30])
def test_integrated_recovers_what_the_latent_prices_realised(symbols):
    latent, _ = market(symbols, 1200)
    shown = thin(latent, np.linspace(0.7, 0.2, symbols))
    realised = latent[600:].T @ latent[600:]
    assert distance(last_estimate(shown, day=600).integrated().dense(), realised) < 0.15
    if symbols > 1:
        assert distance(shown[600:].T @ shown[600:], realised) > 0.3


def test_implied_move_beats_the_last_price_and_knows_its_error():
    latent, _ = market(30, 700)
    shown = thin(latent, np.linspace(0, 0.7, 30))
    feed = Feed(30)
    estimates = [feed.push(row) for row in shown][300:]
    implied = np.array([estimate.implied_return for estimate in estimates])
    sd = np.array([estimate.implied_sd for estimate in estimates])
    stale = shown[300:] == 0
    assert (np.isfinite(implied) == stale).all() and (np.isfinite(sd) == stale).all()
    hidden = (latent - shown).cumsum(axis=0)[300:]
    assert np.std((hidden - implied)[stale]) < 0.75 * np.std(hidden[stale])
    assert np.std(((hidden - implied) / sd)[stale]) == pytest.approx(1, abs=0.12)


def test_scale_follows_the_window_up_and_down():
    latent, truth = market(20, 500)
    feed = Feed(20)
    feed.run(latent[:400])
    assert 0.5 < feed.run(4 * latent[400:440]).spot().dense().sum() / (16 * truth.sum()) < 1.6
    assert 0.5 < feed.run(latent[440:]).spot().dense().sum() / truth.sum() < 2


def test_a_volatile_open_is_expected():
    latent, _ = market(10, 800)
    latent[np.arange(800) % 100 < 20] *= 3
    feed = Feed(10, day=100, window=10)
    midday = feed.run(latent[:660]).spot().variances().mean()
    at_the_close = feed.run(latent[660:700]).spot().variances().mean()
    assert 4 < at_the_close / midday < 14


def test_least_risk_is_honest_when_symbols_outnumber_bars():
    latent, truth = market(600, 200)
    estimate = last_estimate(thin(latent, 0.3))
    arrays = estimate.arrays() | {"missed": np.zeros(600)}
    spot, without = estimate.spot(), CovarianceEstimate.from_arrays(estimate.symbols, arrays).spot()

    def true_over_predicted(matrix):
        weights = matrix.precision().sum(axis=1)
        return weights @ truth @ weights / (weights @ matrix.dot(weights))

    assert true_over_predicted(without) > 2
    assert 0.7 < true_over_predicted(spot) < 1.4
    np.testing.assert_allclose(spot.variances(), without.variances())
    assert spot.dense().sum() == pytest.approx(without.dense().sum(), rel=0.01)


def test_missed_factor_fades_as_history_grows():
    latent, _ = market(300, 1500)
    feed = Feed(300)
    early, late = (feed.run(part).arrays()["missed"] for part in (latent[:150], latent[150:]))
    assert np.abs(late).mean() < np.abs(early).mean() / 2


class TestBrokenFeeds:
    latent, truth = market(12, 400)
    shown = thin(latent, 0.2)
    shown[380:382, 0] = 1e-3

    @pytest.fixture(scope="class")
    @classmethod
    def after(cls):
        """The estimate after the last 100 bars of a changed copy of `shown`."""
        learnt = Feed(12)
        learnt.run(cls.shown[:300])

        def after(returns):
            feed = Feed(12)
            feed.estimator.restore(learnt.estimator.state())
            return feed.run(returns[300:])

        return after

    def assert_others_unharmed(self, estimate, clean, tolerance=0.05):
        for kind in ("spot", "integrated"):
            matrix, expected = getattr(estimate, kind)().dense(), getattr(clean, kind)().dense()
            assert distance(matrix[1:, 1:], expected[1:, 1:]) < tolerance
            assert np.linalg.eigvalsh(matrix)[0] > 0

    @pytest.mark.parametrize("size", [0.05, -4.6, 20])
    def test_bad_print_that_reverts_leaves_no_trace(self, after, size):
        broken = self.shown.copy()
        broken[380:382, 0] += size, -size
        estimate, clean = after(broken), after(self.shown)
        assert distance(estimate.spot().dense(), clean.spot().dense()) < 0.05
        assert distance(estimate.integrated().dense(), clean.integrated().dense()) < 0.02

    def test_jump_counts_for_its_own_symbol_only(self, after):
        broken = self.shown.copy()
        broken[380, 0] = np.log(0.5)
        estimate, clean = after(broken), after(self.shown)
        self.assert_others_unharmed(estimate, clean)
        assert estimate.integrated().variances()[0] == pytest.approx(np.log(0.5) ** 2, rel=0.02)
        assert 1 < estimate.spot().variances()[0] / clean.spot().variances()[0] < 3

    @pytest.mark.parametrize(
        "jumps", [(6, -6, 1.5, -1.5), (0.3, -0.25, 0.2, 0), (0.08, -0.08, 0.08, -0.08)]
    )
    def test_several_wrong_jumps_are_no_market_move(self, after, jumps):
        broken = self.shown.copy()
        broken[380, :4] += jumps
        spot, clean = (after(returns).spot().dense() for returns in (broken, self.shown))
        assert distance(spot[4:, 4:], clean[4:, 4:]) < 0.1

    def test_market_wide_jump_is_not_hidden(self, after):
        jumped = self.latent.copy()
        jumped[390] += 0.03 * self.truth.mean(axis=0) / self.truth.mean()
        estimate, clean = after(thin(jumped, 0.2)), after(self.shown)
        added = off_diagonal(estimate.integrated().dense() - clean.integrated().dense()).mean()
        assert added == pytest.approx(0.03**2, rel=0.2)
        assert off_diagonal(estimate.spot().dense()).mean() > 0.5 * 0.03**2 / 30

    @pytest.mark.parametrize("resumes", [370, 400])
    def test_halt_keeps_the_symbols_risk(self, after, resumes):
        stale = np.zeros((400, 12), bool)
        stale[300:resumes, 0] = True
        estimate, clean = after(hold(self.shown, stale)), after(self.shown)
        self.assert_others_unharmed(estimate, clean, 0.1)
        assert distance(estimate.spot().dense()[0], clean.spot().dense()[0]) < 0.3

    def test_symbol_with_no_prints_at_all(self, after):
        broken = self.shown.copy()
        broken[300:, 0] = np.nan
        estimate, clean = after(broken), after(self.shown)
        self.assert_others_unharmed(estimate, clean, 0.1)
        assert distance(estimate.integrated().dense()[0], clean.integrated().dense()[0]) < 0.2

    @pytest.mark.parametrize("resumes", [380, 400])
    def test_silent_feed_is_not_a_calm_market(self, after, resumes):
        stale = np.zeros((400, 12), bool)
        stale[310:resumes] = True
        assert 0.5 < after(hold(self.shown, stale)).spot().dense().sum() / self.truth.sum() < 2

    def test_symbol_that_never_moves_is_not_riskless(self):
        broken = self.shown.copy()
        broken[:, 0] = 0
        spot = last_estimate(broken).spot()
        without = last_estimate(self.shown[:, 1:]).spot()
        assert distance(spot.dense()[1:, 1:], without.dense()) < 0.02
        assert not spot.dense()[0, 1:].any()
        assert 0.5 < spot.variances()[0] / np.median(without.variances()) < 2

    def test_identical_symbols_leave_the_matrix_definite(self):
        twins = np.column_stack([self.shown, self.shown[:, 0]])
        correlation = last_estimate(twins).spot().correlation()
        assert correlation[0, -1] > 0.9
        assert np.linalg.eigvalsh(correlation)[0] > 1e-5

    def test_bad_print_as_a_symbols_first_change_is_forgotten(self):
        broken = self.shown.copy()
        broken[:2, 0] = 4.6, -4.6
        estimate, clean = last_estimate(broken, day=200), last_estimate(self.shown, day=200)
        self.assert_others_unharmed(estimate, clean, 0.1)
        assert distance(estimate.spot().dense()[0], clean.spot().dense()[0]) < 0.5


def test_units_and_order_of_symbols_do_not_matter():
    shown = thin(market(8, 200)[0], 0.3)
    order, units = np.random.default_rng(0).permutation(8), np.geomspace(1e-3, 10, 8)
    expected = last_estimate(shown).spot().dense()[np.ix_(order, order)]
    changed = last_estimate(shown[:, order] * units).spot().dense() / np.outer(units, units)
    assert distance(changed, expected) < 0.01


def test_a_symbol_that_joins_learns_its_loadings():
    latent, truth = market(11, 700)
    feed = Feed(10)
    feed.run(latent[:400, :10])
    feed.estimator.reindex(np.r_[np.arange(10), -1])
    feed.symbols += ("new",)
    correlation = feed.run(latent[400:]).integrated().correlation()
    expected = truth[10, :10] / np.sqrt(truth[10, 10] * truth.diagonal()[:10])
    assert correlation[10, :10].mean() == pytest.approx(expected.mean(), abs=0.1)


def test_last_trades_early_in_the_bar_do_not_lower_covariance():
    halves, truth = market(20, 3000)
    late, early = halves[0::2] + halves[1::2], halves[0::2] + np.roll(halves[1::2], 1, axis=0)
    shown = np.column_stack([late[:, :16], early[:, 16:]])
    expected = 750 * 2 * truth[:16, 16:].mean()
    assert (shown[750:].T @ shown[750:])[:16, 16:].mean() < 0.6 * expected
    integrated = last_estimate(shown, day=750).integrated().dense()
    assert integrated[:16, 16:].mean() == pytest.approx(expected, rel=0.2)


def test_a_sector_that_leaps_together_keeps_its_covariance():
    rng = np.random.default_rng(0)
    returns = 1e-3 * rng.standard_normal((400, 16))
    returns[:, :4] += 2e-3 * rng.standard_normal((400, 1))
    returns[390, :4] += 0.15
    spot = last_estimate(returns).spot().dense()
    assert off_diagonal(spot[:4, :4]).mean() > 0.15**2 / 30 / 3  # the window's mean, shrunk


def test_a_leap_in_every_price_counts_though_they_never_moved_together():
    returns = 1e-3 * np.random.default_rng(0).standard_normal((400, 16))
    calm = last_estimate(returns).spot().variances()
    returns[390] += 0.15
    assert np.median(last_estimate(returns).spot().variances() / calm) > 30


def test_factors_that_are_not_in_use_do_not_feed_on_themselves():
    scale = MarketScale(4, 30)
    for step in range(330):
        products = scale.factor_covariance.copy()  # with no prices to revise it
        products[:2, :2] = np.eye(2) * (shock := 1e6 if step == 300 else 1.0)
        scale.add(products, 1, shock, 1.0, 1.0)
        scale.refresh(2)
    assert 1e3 < scale.factor_covariance.max() < 1e7


def test_taking_back_a_wild_step_leaves_no_negative_variance():
    scale = MarketScale(2, 30)
    for _ in range(300):
        scale.add(np.eye(2), 1, 1.0, 1.0, 1.0)
    scale.add(5000 * np.eye(2), 1, 5000.0, 1.0, 1.0)
    scale.add(np.diag([1, -4000.0]), 1, 1.0, 1.0, 1.0)
    scale.refresh(2)
    assert scale.medium == pytest.approx(np.eye(2), abs=0.02)
    assert np.linalg.eigvalsh(scale.factor_covariance)[0] > 0
