"""What a release offered is still offered. Additions pass, unless they are required.

Each file in `released/` maps a release's entries to facts about them, and is never edited.
To record a release, run this with the interpreter that has it installed:

    python tests/test_released_surface.py > tests/released/VERSION.json
"""

import argparse
import dataclasses
import http.client
import inspect
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import closing, redirect_stderr
from pathlib import Path
from typing import Literal, get_args, get_origin
from unittest import mock

import numpy as np
import pyarrow.parquet as pq
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel

from stalewatch import connectors, core, stream
from stalewatch.core import studies
from stalewatch.stream import cli
from stalewatch.stream.config import load_config

START, BARS = 1_709_510_400, 60  # a midnight, in seconds
SYMBOLS = [f"S{number}" for number in range(8)]

# Every table, with only the keys that it requires. This one is read, and never run.
EVERY_TABLE = """
out = "out"
kafka_output = { brokers = ["broker"], alerts_topic = "alerts" }
[markets]
a = { calendar = "24/7", source = { type = "stdin" } }
b = { calendar = "24/7", source = { type = "kafka", brokers = ["broker"], topic = "bars" } }
c = { calendar = "24/7", source = { type = "alpaca", symbols = ["A"] } }
d = { calendar = "24/7", source = { type = "massive", symbols = ["A"] } }
e = { calendar = "24/7", source = { type = "binance", symbols = ["BTCUSDT"] } }
"""
LIVE = """
out = "out"
port = 0
[markets.m]
calendar = "24/7"
positions = "book.csv"
settings = { warmup_bars = 30 }
source = { type = "stdin", clock = "event" }
"""


def surface(folder):
    """{entry: facts}. An entry's last word names a part of the entry before it."""
    market = core.simulate(len(SYMBOLS), BARS - 1, lively=True)
    close = market.close.copy()
    close[40:50] = np.nan  # a silence, so that there is an alert
    entries = [
        *public_names(),
        *flags("stalewatch", cli.parser()),
        *configuration(folder),
        *environment(folder),
        *served(folder, close),
        *written(folder / "out"),
        *returned(market, close, folder / "out"),
    ]
    found = {}
    for entry, facts in entries:
        found[entry] = sorted({*found.get(entry, ()), *facts})
    return found


def default(value, required):
    return "required" if required else f"default {value!r}"


def choices(annotation):
    if get_origin(annotation) is Literal:
        return [f"choice {value}" for value in get_args(annotation)]
    return [choice for part in get_args(annotation) for choice in choices(part)]


def signature(name, function):
    yield name, ["callable"]
    for at, part in enumerate(inspect.signature(function).parameters.values()):
        if part.name.startswith("_"):
            continue
        if part.kind in (part.VAR_POSITIONAL, part.VAR_KEYWORD):
            yield name, [part.kind.description]
            continue
        facts = [default(part.default, part.default is part.empty), *choices(part.annotation)]
        facts += [f"position {at}"] * (part.kind != part.KEYWORD_ONLY)
        facts += ["by name"] * (part.kind != part.POSITIONAL_ONLY)
        yield f"{name} {part.name}", facts


def public_names():
    for module in (core, studies, connectors, stream):
        for name in module.__all__:
            entry, value = f"{module.__name__}.{name}", getattr(module, name)
            if inspect.isclass(value) and issubclass(value, Exception):
                yield entry, [f"is {base.__name__}" for base in value.__mro__[1:-2]]
            else:
                yield from signature(entry, value) if callable(value) else [(entry, [])]


def members(label, value, names):
    for name in names.split():
        if hasattr(value, name):
            entry, member = f"{label}.{name}", getattr(value, name)
            yield from signature(entry, member) if callable(member) else [(entry, ["value"])]


def returned(market, close, out):
    """The documented members, on real objects."""
    monitor = core.Monitor(core.Settings(warmup_bars=30), positions=core.Positions({"S0": 1.0}))
    minute, bars = 60 * 10**9, []
    for slot, prices in enumerate(close):
        when = core.BarTime(slot * minute, minute, 0, slot, BARS, slot == 0)
        bars.append(core.CrossSection(when, SYMBOLS, prices, market.volume[slot]))
    results = [monitor.update(bar) for bar in bars]
    result, alerts = results[-1], [alert for each in results for alert in each.alerts]
    fit = core.fit_staleness(market.stale[1:], volume=market.volume[1:], factors=1)
    panel = studies.collect_panel(bars)
    factors = studies.principal_factors(panel.returns, 1)
    documented = {
        "Monitor": (monitor, "update fit"),
        "Settings": (core.Settings(), " ".join(inspect.signature(core.Settings).parameters)),
        "BarTime": (result.time, "start interval day slot slots after_break utc_offset shut"),
        "CrossSection": (
            bars[0],
            "time symbols close volume covariates groups reference positions",
        ),
        "Alert": (alerts[0], " ".join(vars(alerts[0]))),
        "Positions": (core.Positions({"S0": 1.0}), "symbols amounts unit from_rows"),
        "Result": (
            result,
            "ready warmup time symbols stale p p_low p_high p_forecast stale_bars warming_up "
            "stale_share usual_share factors log_return covariance risk alerts open_alerts score "
            "refits failed_refits notices stale_reason noise variance_ratio close expected_return "
            "reference_close suspect delay_checked market_variance_ratio books",
        ),
        "Result.covariance": (
            result.covariance,
            "spot integrated raw_spot implied_return implied_sd",
        ),
        "Result.score": (result.score, "log_loss calibration_error forecast observed"),
        "Covariance": (
            result.covariance.spot(),
            "symbols dense correlation precision variances mean_correlation dot subset "
            "systematic idiosyncratic loadings specific residual to_pandas",
        ),
        "PortfolioRisk": (result.risk, " ".join(vars(result.risk))),
        "open_run()": (connectors.open_run(out), "covariance table chunks alerts markets"),
        "simulate()": (market, "close volume stale"),
        "fit_staleness()": (
            fit,
            "p index standard_error interval factors model log_likelihood converged "
            "mean_staleness co_staleness functional",
        ),
        "fit_staleness().model": (fit.model, "intercepts slopes loadings"),
        "mean_staleness()": (fit.mean_staleness(0), "value standard_error low high"),
        "collect_panel()": (panel, "symbols left_out days slots stale returns volume"),
        "factor_patterns()": (
            studies.factor_patterns(factors, panel.days, panel.slots),
            "days daily slots intraday",
        ),
        "fama_macbeth()": (
            studies.fama_macbeth(panel.returns, factors),
            "premia standard_errors r_squared",
        ),
        "grs_test()": (studies.grs_test(panel.returns, factors), "statistic p_value"),
    }
    for label, (value, names) in documented.items():
        yield from members(label, value, names)


def flags(command, parser):
    yield command, []
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, own in action.choices.items():
                yield from flags(f"{command} {name}", own)
            continue
        facts = [f"takes {1 if action.nargs is None else action.nargs}"]
        facts += [f"choice {choice}" for choice in action.choices or ()]
        facts += ["repeats"] * isinstance(action, argparse._AppendAction)
        if action.default is not argparse.SUPPRESS:
            facts.append(default(action.default, action.required))
        for name in action.option_strings or [f"#{positionals.index(action)}"]:
            yield f"{command} {name}", facts


def keys(name, table):
    yield name, []
    for key, field in type(table).model_fields.items():
        entry = f"{name} {field.alias or key}"
        usual = field.get_default(call_default_factory=True)
        if isinstance(usual, BaseModel):
            yield from keys(entry, usual)
        elif dataclasses.is_dataclass(usual):
            for part, value in dataclasses.asdict(usual).items():
                yield f"{entry} {part}", [default(value, False)]
        else:
            yield entry, [default(usual, field.is_required()), *choices(field.annotation)]


def configuration(folder):
    (folder / "every.toml").write_text(EVERY_TABLE)
    config = load_config(folder / "every.toml")
    yield from keys("config", config)
    yield from keys("config.kafka_output", config.kafka_output)
    for market in config.markets.values():
        source = f"config.source.{market.source.type}"
        yield from keys("config.market", market)
        yield from keys(source, market.source)
        for variable in getattr(market.source, "SECRETS", ()):
            yield f"{source} ${variable}", ["required"]


def environment(folder):
    with mock.patch.dict(os.environ, STALEWATCH_PROCESS_ID="7", STALEWATCH_DEBUG="1"):
        process = 7 in vars(cli.parser().parse_args(["run", "live.toml"])).values()
        try:
            with open(folder / "errors", "w") as errors, redirect_stderr(errors):
                cli.main(["report", str(folder / "missing")])
            debug = False
        except core.StalewatchError:
            debug = True
    return [("$STALEWATCH_PROCESS_ID", ["read"] * process), ("$STALEWATCH_DEBUG", ["read"] * debug)]


def served(folder, close):
    """The routes and metrics of a live run, which leaves its outputs in the folder."""
    (folder / "live.toml").write_text(LIVE)
    (folder / "book.csv").write_text("symbol,weight\nS0,0.6\nS1,0.4\n")
    log = folder / "log"

    def until(condition):
        deadline = time.monotonic() + 60
        while not (found := condition()):
            waiting = run.poll() is None and time.monotonic() < deadline
            assert waiting, f"no address, or no last_bar_timestamp_seconds:\n{log.read_text()}"
            time.sleep(0.05)
        return found

    def get(path):
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
            connection.request("GET", path)
            answer = connection.getresponse()
            return answer.status, answer.headers.get_content_type(), answer.read().decode()

    def latest_bar():
        found = re.search(r"last_bar_timestamp_seconds{.*} (\S+)", get("/metrics")[2])
        return (float(found[1]) - START) / 60 if found else -1

    def play(first, end):
        for bar in range(first, end):
            for symbol, price in zip(SYMBOLS, close[bar], strict=True):
                if np.isfinite(price):
                    row = {"ts": START + 60 * bar, "symbol": symbol, "close": price}
                    print(json.dumps(row), file=run.stdin, flush=True)
        until(lambda: latest_bar() >= end - 3)  # the last two stay open for late rows

    def routes(stage):
        for path in ("/", "/metrics", "/healthz", "/readyz"):
            status, kind, _ = get(path)
            yield f"GET {path}", [f"{status} {stage}", kind]

    command = [sys.executable, "-m", "stalewatch.stream", "run", "live.toml"]
    with log.open("w") as output:
        pipes = {"stdin": subprocess.PIPE, "stdout": output, "stderr": output}
        run = subprocess.Popen(command, cwd=folder, text=True, **pipes)
    try:
        port = int(until(lambda: re.search(r"127\.0\.0\.1:(\d+)/", log.read_text()))[1])
        play(0, 10)
        entries = list(routes("in warm-up"))
        play(10, BARS)
        entries += [*routes("when warm"), *metrics(get("/metrics")[2])]
        run.stdin.close()
        assert run.wait(60) == 0, log.read_text()
    finally:
        run.kill()
        run.wait()
    return entries


def metrics(text):
    """Labels are one fact, since a further label breaks queries that match series."""
    for family in text_string_to_metric_families(text):
        for name, labels, *_ in family.samples if family.name.startswith("stalewatch_") else ():
            facts = [family.type, f"labels {','.join(sorted(labels))}"]
            named = labels.keys() & {"estimate", "kind", "reason", "unit"}
            yield f"metric {name}", facts + [f"{label}={labels[label]}" for label in named]


def written(out):
    for table in ("staleness", "market", "risk", "contributions"):
        for file in (out / table).rglob("*.parquet"):
            for column in pq.read_schema(file):
                yield f"table {table} {column.name}", [str(column.type)]
    for line in (out / "alerts.jsonl").read_text().splitlines():
        yield "alerts.jsonl", list(json.loads(line))
    manifest = json.loads((out / "manifest.json").read_text())
    yield "manifest.json", list(manifest)
    yield "manifest.json market", list(manifest["markets"]["m"])


def breaks(released, now):
    for entry, facts in released.items():
        if entry not in now:
            yield f"{entry}: gone"
        elif lost := set(facts) - {*now[entry], "required"}:
            yield f"{entry}: had {sorted(lost)}, and now has {now[entry]}"
    for entry, facts in now.items():
        newly_required = "required" in facts and "required" not in released.get(entry, ())
        if newly_required and entry.rpartition(" ")[0] in released:
            yield f"{entry}: now required"


def test_nothing_released_is_removed_or_changed(tmp_path, monkeypatch):
    monkeypatch.delenv("STALEWATCH_PROCESS_ID", raising=False)
    releases = sorted(Path(__file__).with_name("released").glob("*.json"))
    assert releases
    now = surface(tmp_path)
    broken = [
        f"{release.stem}: {problem}"
        for release in releases
        for problem in breaks(json.loads(release.read_text()), now)
    ]
    assert not broken, "\n".join(broken)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        described = surface(Path(scratch))
    lines = [f"{json.dumps(entry)}: {json.dumps(facts)}" for entry, facts in described.items()]
    print("{\n" + ",\n".join(lines) + "\n}")
