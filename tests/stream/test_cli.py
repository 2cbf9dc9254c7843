import re
import signal
import socket
import subprocess
import sys
from dataclasses import fields
from importlib.metadata import version
from urllib.request import ProxyHandler, build_opener

import pytest

from stalewatch.connectors.outputs import open_run
from stalewatch.core.monitor import Monitor
from stalewatch.core.settings import ESTIMATORS, LINKS, Settings
from stalewatch.stream.cli import parser
from tests.stream.support import FLAGS, Command, call, contents


@pytest.mark.parametrize("args", [["--help"], ["replay", "--help"], ["--version"]])
def test_help_imports_no_numerical_code(args):
    command = [sys.executable, "-X", "importtime", "-m", "stalewatch.stream", *args]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (version("stalewatch") if args == ["--version"] else "usage: stalewatch") in done.stdout
    assert "argparse" in done.stderr
    assert not re.search(r"\b(numpy|scipy|pandas|pyarrow|bytewax|pydantic)\b", done.stderr)


def test_help_states_the_real_defaults_and_choices():
    (commands,) = parser()._subparsers._group_actions
    flags = {action.dest: action for action in commands.choices["replay"]._actions}
    assert (tuple(flags["estimator"].choices), tuple(flags["link"].choices)) == (ESTIMATORS, LINKS)
    valued = [name for name, flag in flags.items() if flag.nargs != 0]
    stated = [field for field in fields(Settings) if field.name in valued and field.default]
    assert len(stated) == 8
    for field in stated:
        assert f"({str(field.default).removesuffix('.0')})" in flags[field.name].help


@pytest.fixture
def busy_port():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        yield taken.getsockname()[1]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("replay missing.csv", "missing.csv"),
        ("replay notes.csv", "notes.csv"),
        ("replay BARS --warmup 5", "too little history: the input has 5 trading days"),
        ("replay BARS --warmup-bars 480", "too little history: the input has 480 bars"),
        ("replay BARS --warmup 2 --port PORT", "already in use"),
        ("replay BARS --model missing.npz", "no model file"),
        ("replay BARS --positions missing.csv", "missing.csv"),
        ("replay BARS --warmup 0", "'0' is not a whole number"),
        ("replay BARS --speed nan", "'nan' is not a number above 0"),
        ("replay BARS --confidence 99", "confidence"),
        ("replay BARS --snapshot-interval 0s", "--snapshot-interval"),
        ("replay BARS --warmup 2 --out used", "not empty"),
        ("replay BARS --warmup 2 --out notes.csv", "is a file"),
        ("replay BARS --warmup 2 --out notes.csv/out", "notes.csv"),
        ("replay BARS --warmup 2 --out new/state", "give each its own"),
        ("fit BARS --model notes.csv", "already exists"),
        ("demo --port PORT --out new/out", "already in use"),
        ("report used", "manifest"),
        ("run missing.toml", "missing.toml"),
    ],
)
def test_a_failed_start_is_one_line_and_changes_nothing(
    line, words, bars_file, busy_port, tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.csv").write_text("colour,shape\nred,round\n")
    (tmp_path / "used").mkdir()
    (tmp_path / "used/thesis.txt").write_text("mine")
    before = contents(tmp_path)
    name, *args = ({"BARS": bars_file, "PORT": busy_port}.get(a, a) for a in line.split())
    folders = ("--calendar", "24/7", "--out", "new/out", "--state", "new/state")
    try:
        status = call(name, *(folders if name == "replay" else ()), *args)
    except SystemExit as refusal:
        status = refusal.code
    printed = capfd.readouterr()
    assert status in (1, 2)
    assert words in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert contents(tmp_path) == before
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("state", [False, True])
def test_a_finished_run_is_never_overwritten(state, replay, finished, tmp_path, capsys):
    before = contents(finished)
    assert call(*replay, "--out", finished, *(("--state", tmp_path / "state") * state)) == 1
    assert "already in use" in capsys.readouterr().err
    assert contents(finished) == before
    assert not (tmp_path / "state").exists()


def test_an_error_inside_the_dataflow_is_one_line(replay, tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(Monitor, "update", lambda *_: 1 / 0)
    assert call(*replay, "--out", tmp_path / "out", "--state", tmp_path / "state") == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert line.startswith("stalewatch: unexpected ZeroDivisionError")
    assert list(tmp_path.iterdir()) == []


def test_a_model_of_other_bars_is_refused_and_leaves_nothing(bars_file, tmp_path, capfd):
    model = ("--model", tmp_path / "model")
    assert call("fit", bars_file, *FLAGS, *model, "--interval", "30m") == 0
    assert call("replay", bars_file, *FLAGS, *model, "--out", tmp_path / "out") == 1
    assert "fitted on 30m bars" in capfd.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_the_demo_stages_each_alert_and_resolves_it(tmp_path):
    assert call("demo", "--port", 0, "--bars", 130, "--speed", 1e9, "--out", tmp_path) == 0
    run = open_run(tmp_path)
    kinds = ["symbol_frozen", "symbol_delayed", "group_outage", "market_spike", "feed_silent"]
    on_prices = [alert for alert in run.alerts() if alert["kind"] != "limit_breach"]
    fired = [alert for alert in on_prices if alert["state"] == "firing"]
    assert [alert["kind"] for alert in fired] == kinds
    assert sorted(alert["kind"] for alert in on_prices) == sorted(2 * kinds)
    breaches = [(alert["book"], alert["state"]) for alert in run.alerts() if alert not in on_prices]
    assert breaches == [("growth", "firing"), ("growth", "resolved")] * 2
    assert (fired[1]["symbol"], fired[1]["lag_bars"], fired[2]["group"]) == ("SIM05", 3, "venue=D")
    assert len(run.table("risk")) == 4 * 130


def test_the_demo_serves_metrics_until_it_is_stopped(tmp_path):
    with Command(tmp_path, "demo", "--port", 0) as demo:
        demo.until(lambda: "FIRING" in demo.output)
        address = re.search(r"http://127\.0\.0\.1:\d+/metrics", demo.output)[0]
        with build_opener(ProxyHandler({})).open(address, timeout=60) as reply:
            assert 'symbol="SIM01"' in reply.read().decode()
        assert (demo.wait(signal.SIGINT), demo.errors) == (0, "")
