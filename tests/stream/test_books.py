"""Books and limits from files to tables, against pandas on the same files."""

import numpy as np
import pandas as pd
import pytest

from stalewatch.connectors.files.positions.limits import read_limits
from stalewatch.connectors.outputs import open_run
from stalewatch.core import Settings, StalewatchError
from stalewatch.stream import replay
from tests.stream.support import DAY_BARS, FLAGS, INTERVAL, START, call, make_tape
from tests.stream.test_run import STDIN, configure, pipe

TAPE = make_tape(days=4, symbols=6)
TRADE_BAR = 2 * DAY_BARS + 50
TIMES = pd.to_datetime(START + INTERVAL * np.arange(len(TAPE.close)), utc=True)
HELD = f"""ts,Book,Ticker,Shares,Multiplier
{TIMES[0]},cash,S00,100,
{TIMES[0]},cash,S01,-40,
{TIMES[0]},futures,S02,2,50
{TIMES[TRADE_BAR]},cash,S00,300,
{TIMES[TRADE_BAR]},futures,S02,0,
{TIMES[TRADE_BAR]},futures,S01,1,50
"""
LIMITS = {"cash": {"stale_exposure": 0.99}, "*": {"value_at_risk": 1e9}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("books")
    TAPE.save(folder / "bars.parquet")
    (folder / "held.csv").write_text(HELD)
    (folder / "limits.csv").write_text("Book,VaR,Stale exposure\ncash,,99%\n*,1e9,\n")
    given = "--positions", folder / "held.csv", "--limits", folder / "limits.csv"
    assert call("replay", folder / "bars.parquet", *FLAGS, *given, "--out", folder / "out") == 0
    return folder


def test_the_tables_have_each_books_value_and_profit(folder):
    run, marks = open_run(folder / "out"), pd.DataFrame(TAPE.close, TIMES, TAPE.symbols).ffill()
    risk, lines = (run.table(name).to_pandas() for name in ("risk", "contributions"))
    units = {book: 0 * marks.fillna(0) for book in ("cash", "futures")}
    for row in pd.read_csv(folder / "held.csv").fillna(1).itertuples():
        units[row.Book].loc[row.ts :, row.Ticker] = row.Shares * row.Multiplier
    units["total"] = sum(units.values())
    assert set(risk.book) == set(units) and set(risk.unit) == {"value"}
    for book, rows in risk.set_index("ts").groupby("book"):
        made = (units[book] * marks.diff()).sum(axis=1).groupby(TIMES.date).cumsum()
        gross = (units[book] * marks).abs().sum(axis=1)
        assert len(rows) == 2 * DAY_BARS
        np.testing.assert_allclose(rows.pnl, made[rows.index], atol=1e-6)
        np.testing.assert_allclose(rows.gross_exposure, gross[rows.index])
        parts = lines[lines.book == book].groupby("ts")[["hidden_pnl", "contribution"]].sum()
        np.testing.assert_allclose(parts, rows[["hidden_pnl", "volatility"]], atol=1e-4)
        assert rows.hidden_pnl.abs().max() > 1


def test_a_replay_raises_a_breach_on_the_bar_that_passes_the_limit(folder):
    run = open_run(folder / "out")
    cash = run.table("risk").to_pandas().query("book == 'cash'")
    assert set(cash.value_at_risk_limit) == {1e9}
    first, second, *_ = (alert for alert in run.alerts() if alert["kind"] == "limit_breach")
    assert pd.Timestamp(first["ts"]) == cash.ts[cash.stale_exposure > 0.99].min()
    assert (first["book"], first["reason"], second["state"]) == (
        "cash",
        "stale_exposure",
        "resolved",
    )


def test_the_library_and_a_live_run_give_the_same(folder, tmp_path):
    wanted = open_run(folder / "out")
    market = {"positions": folder / "held.csv", "limits.cash.stale_exposure": 0.99}
    pipe(TAPE, tmp_path, market | {'limits."*".value_at_risk': 1e9})
    given = {"positions": pd.read_csv(folder / "held.csv"), "limits": LIMITS, "progress": False}
    settings = Settings(warmup_days=2)
    in_memory = replay(folder / "bars.parquet", calendar="24/7", settings=settings, **given)
    for run in (open_run(tmp_path / "out"), in_memory):
        found, risk = (each.table("risk").drop_columns("market") for each in (run, wanted))
        pd.testing.assert_frame_equal(found.to_pandas(), risk.to_pandas(), rtol=1e-4, atol=1e-4)
        assert [a["message"] for a in run.alerts()] == [a["message"] for a in wanted.alerts()]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("book,value_at_rsk\ncash,5\n", "cannot use the column 'value_at_rsk'"),
        ("book,var,hiden\ncash,5,USD 7\n", "cannot use the column 'hiden'"),
        ("desk,value_at_risk\ncash,5\n", "cannot use the column 'desk'"),
        ("book,value_at_risk\ncash,50,000\n", "no comma in a number"),
        ('book,value_at_risk\ncash,"50,000"\n', "no thousands mark"),
        ("book,value_at_risk\ncash,lots\n", "cannot read the limit 'lots'"),
        ("book,value_at_risk\ncash,1\ncash,2\n", "line 3 is the second"),
        ("book,value_at_risk\n,1\n", "line 2 names no book"),
        ("book,stale_exposure\ncash,20\n", "a share under 1"),
        ("book,value_at_risk\ncash,\n", "sets no limit"),
        ("cash,5\n", "has no header"),
    ],
)
def test_a_limit_in_any_doubt_is_refused(folder, tmp_path, capfd, text, words):
    (tmp_path / "limits.csv").write_text(text)
    given = "--positions", folder / "held.csv", "--limits", tmp_path / "limits.csv"
    assert call("replay", folder / "bars.parquet", *FLAGS, *given, "--out", tmp_path / "out") == 1
    assert words in capfd.readouterr().err and not (tmp_path / "out").exists()


def test_remarks_and_rows_with_no_limit_are_passed_over(tmp_path):
    text = "Book,Remarks,VaR,Stale exposure,Owner\ncash,raised in Q3,5,0.125,desk 2\nidle,,,,\n"
    (tmp_path / "limits.csv").write_text(text)
    wanted = {"cash": {"value_at_risk": 5, "stale_exposure": 0.125}}
    assert read_limits(tmp_path / "limits.csv") == wanted


def test_limits_need_positions(folder, tmp_path, capfd):
    bars, limits = folder / "bars.parquet", folder / "limits.csv"
    assert call("replay", bars, *FLAGS, "--limits", limits, "--out", tmp_path / "out") == 1
    assert call("run", configure(tmp_path, {"m": STDIN}, {"limits": limits})) == 1
    errors = capfd.readouterr().err
    assert "--limits needs --positions" in errors and "limits need positions" in errors
    with pytest.raises(StalewatchError, match="limits need positions"):
        replay(bars, calendar="24/7", limits=LIMITS)
