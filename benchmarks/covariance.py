"""Walk covariance estimators forward over real panels: python -m benchmarks.covariance"""

import argparse
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import covariance_data as panel
from benchmarks.covariance_data import COVARIANCE, EQUAL_WEIGHT, VARIANCE, Data, by_fifth
from benchmarks.covariance_peers import ESTIMATORS, Gap
from benchmarks.panels import PANELS
from stalewatch.core.grid.bars import MINUTE, BarTime
from stalewatch.core.studies.covariance import paper_covariance
from stalewatch.core.studies.simulation import simulate

HORIZON = 30
RESAMPLES = 1000
UNSPOILT = {}
SPOILT_PEERS = ("gap", "ipw", "Realised kernel", "Hayashi-Yoshida", "Ledoit-Wolf, 5 bars")


@dataclass
class Walk:
    spot: np.ndarray
    integrated: np.ndarray
    """By day, `by_fifth` of the summed forecasts, and of the integrated matrix."""
    total: np.ndarray = 0.0
    """The sum of the forecasts."""
    scores: list = field(default_factory=list)
    implied: list = field(default_factory=list)


def walk(data, estimator, truth, fifths):
    """Forecast every `HORIZON` bars, and score each forecast on the next returns of `truth`."""
    run = Walk(*np.zeros((2, data.days[-1] + 1, 3, 5)))
    hidden, ends_day = np.zeros(len(data.symbols)), np.diff(data.days, append=-1) != 0
    for bar in range(len(data.times)):
        estimator.update(bar)
        hidden = np.where(data.returns[bar] == 0, hidden + np.nan_to_num(truth.returns[bar]), 0)
        if bar < data.start - 1:
            continue
        if isinstance(estimator, Gap) and ends_day[bar] and bar >= data.start:
            run.integrated[data.days[bar]] = by_fifth(estimator.integrated(), fifths)
        if type(estimator) is Gap and truth is not data:
            guess = estimator.estimate.implied_return, estimator.estimate.implied_sd
            gone = (data.returns[bar] == 0) & ~data.traded[bar]
            run.implied.append(np.array([hidden, *map(estimator.in_order, guess)])[:, gone])
        if (bar + 1 - data.start) % HORIZON == 0:
            spot, ahead = estimator.spot(), slice(bar + 1, bar + 1 + HORIZON)
            run.total = run.total + spot
            for day in np.unique(data.days[ahead]):
                running = 1.0 * np.isfinite(truth.returns[ahead][data.days[ahead] == day])
                run.spot[day] += by_fifth(spot * (running.T @ running), fifths)
            if bar + HORIZON < len(data.times):
                run.scores += score(spot, data, truth, bar)
    return run


def score(spot, data, truth, bar):
    """Realised and predicted variance of the minimum-variance, equal and 20 random portfolios,
    and their returns over the whole horizon."""
    moving = np.nan_to_num(data.returns[bar + 1 - HORIZON : bar + 1]).any(axis=0)
    future = truth.returns[bar + 1 : bar + 1 + HORIZON]
    held = np.flatnonzero(moving & np.isfinite(future).any(axis=0) & (spot.diagonal() > 0))
    if len(held) < 2:
        return []
    future = np.nan_to_num(future[np.isfinite(future).any(axis=1)][:, held])
    matrix, ones = spot[np.ix_(held, held)], np.ones(len(held))
    least = np.linalg.solve(matrix + 1e-8 * np.diag(matrix.diagonal()), ones)
    random = np.random.default_rng(bar).standard_normal((len(held), 20))
    weights = np.column_stack([least / least.sum(), ones / len(held), random])
    returns = future @ weights
    predicted = np.einsum("ip,ip->p", weights, matrix @ weights)
    return [((returns**2).mean(axis=0), predicted, returns.sum(axis=0) / np.sqrt(len(returns)))]


def figures(values):
    return " ".join(f"{value:.2f}" for value in values)


def with_intervals(statistic, *by_day):
    """`statistic` of the sums over days, each with its 90% interval from resampling whole days."""
    days = len(by_day[0])
    draws = np.random.default_rng(0).integers(days, size=(RESAMPLES, days))
    resampled = [statistic(*(values[draw].sum(axis=0) for values in by_day)) for draw in draws]
    whole = statistic(*(values.sum(axis=0) for values in by_day))
    bounds = np.quantile(resampled, [0.05, 0.95], axis=0)
    return " | ".join(map("{:.2f} ({:.2f} to {:.2f})".format, whole, *bounds))


def over_first(ours, theirs):
    ratios = ours[COVARIANCE] / theirs[COVARIANCE]
    return ratios / ratios[0]


def volatility(ours, theirs):
    return np.sqrt(ours[EQUAL_WEIGHT] / theirs[EQUAL_WEIGHT])


def compare(title, data, names, full=None):
    """With `full`, `data` is a spoilt copy of it."""
    print(f"\n{title}: {len(data.symbols)} symbols\n")
    print("| Estimator | Fifths | Risk | Whole horizon | Min-var | Equal | Random |")
    print("|---|---|---|---|---|---|---|")
    fifths, notes = data.fifths, []
    hourly = data.realised(60 * MINUTE // data.times[0].interval)
    for name in names:
        run = walk(data, ESTIMATORS[name](data), full or data, fifths)
        if full:
            key = full.symbols, name
            if key not in UNSPOILT:
                UNSPOILT[key] = walk(full, ESTIMATORS[name](full), full, fifths).total
            ratios = by_fifth(run.total, fifths) / by_fifth(UNSPOILT[key], fifths)
            cells = f"{figures(ratios[COVARIANCE])}; {figures(ratios[VARIANCE])}"
        else:
            cells = figures(volatility(run.spot.sum(axis=0), hourly.sum(axis=0)))
        realised, predicted, horizon = np.array(run.scores).transpose(1, 0, 2)
        ratio = (horizon**2 / predicted).mean(axis=0)
        least = f"{ratio[0]:.2f}" if ratio[0] < 1e6 else "singular"
        risks = 1e4 * np.sqrt([realised[:, 0].mean(), (horizon[:, 0] ** 2).mean()])
        print(
            f"| {name} | {cells} | {risks[0]:.3f} | {risks[1]:.3f} "
            f"| {least} | {ratio[1]:.2f} | {ratio[2:].mean():.2f} |",
            flush=True,
        )
        if name != "gap":
            continue
        if not full:
            for kind, ours in (("spot", run.spot), ("integrated", run.integrated)):
                notes.append(f"{kind} volatility: {with_intervals(volatility, ours, hourly)}")
                notes.append(f"{kind} covariance: {with_intervals(over_first, ours, hourly)}")
        elif np.array_equal(data.close[data.traded], full.close[data.traded]):
            implied = np.hstack(run.implied)
            move, guess, sd = implied[:, implied[2] > 0]
            error = np.sqrt(np.mean((move - guess) ** 2) / np.mean(move**2))
            spread = np.sqrt(np.mean(((move - guess) / sd) ** 2))
            notes.append(f"implied move: {error:.3f} of the last price's error, {spread:.2f} sd")
    print("", *(f"gap {note}" for note in notes), sep="\n")


def simulated(seeds=10):
    """The spot error of `gap` on stale prices, over that of the paper's on efficient ones."""
    errors = []
    for seed in range(seeds):
        market = simulate(seed=seed)
        times = [
            BarTime(bar * MINUTE, MINUTE, max(bar - 1, 0) // 390, (bar - 1) % 390, 390, bar == 0)
            for bar in range(len(market.close))
        ]
        symbols = tuple(f"{at:02}" for at in range(50))
        data = Data(times, symbols, market.close, np.full(market.close.shape, np.nan), 5)
        efficient, gap = np.diff(np.log(market.efficient_close), axis=0), Gap(data)
        for bar in range(len(times)):
            gap.update(bar)
            if bar and bar % 30 == 0:
                paper = paper_covariance(efficient[bar - 30 : bar], factors=3).dense() / 30
                errors.append(
                    [np.linalg.norm(m - market.spot(bar), 2) for m in (gap.spot(), paper)]
                )
    ours, paper = np.mean(errors, axis=0)
    print(f"\nSimulation: gap's spot error is {ours / paper:.2f} of the paper's with no staleness")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", nargs="*", choices=PANELS, default=list(PANELS))
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=list(ESTIMATORS))
    options = parser.parse_args()
    for name in options.panels:
        data = Data.load(name)
        compare(name, data, options.estimators)
        if name.startswith("US"):
            full = panel.liquid(data)
            names = [name for name in options.estimators if name in SPOILT_PEERS]
            for how, spoilt in (
                ("bars deleted", panel.deleted(full)),
                ("rounded", panel.rounded(full)),
                ("rounded and deleted", panel.deleted(panel.rounded(full))),
            ):
                compare(f"{name}, {how}", spoilt, names, full)
    simulated()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
