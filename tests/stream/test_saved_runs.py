"""Files written by each released format version still open, and still resume."""

import hashlib
import json
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stalewatch.connectors.outputs import open_run
from tests.stream.make_saved_live_run import outputs, run
from tests.stream.make_saved_run import (
    ARCHIVES,
    FOLDERS,
    RELEASED,
    REPLAY,
    VERSIONS,
    stop_in_an_alert,
    stored_shape,
)
from tests.stream.support import DAY_BARS, call


def unpack(path, folder, monkeypatch):
    with tarfile.open(path) as archive:
        archive.extractall(folder, filter="data")
    monkeypatch.chdir(folder)
    return open_run("out")


@pytest.fixture(params=sorted(path.name for path in ARCHIVES.glob("*.tar.xz")))
def saved(request, tmp_path, monkeypatch):
    return unpack(ARCHIVES / request.param, tmp_path, monkeypatch)


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_archive_is_untouched(name):
    assert hashlib.sha256((ARCHIVES / f"{name}.tar.xz").read_bytes()).hexdigest() == RELEASED[name]


def test_what_is_stored_is_what_its_version_says(tmp_path, monkeypatch):
    """If this fails, see "Stored formats" in docs/architecture.md."""
    with tarfile.open(ARCHIVES / f"{VERSIONS}.tar.xz") as archive:
        archived = archive.extractfile("./shape.txt").read().decode().splitlines()
    monkeypatch.chdir(tmp_path)
    stop_in_an_alert()
    assert stored_shape() == archived


def test_its_results_open(saved):
    entry = saved.markets["24/7"]
    assert 0 < len(saved.table("risk")) == entry["bars"] < DAY_BARS
    np.testing.assert_allclose(
        saved.covariance(entry["last"]).dense(), np.loadtxt("spot.txt"), 1e-5
    )


def test_it_resumes(saved):
    before, (firing,) = saved.table("staleness"), saved.alerts()
    assert call(*REPLAY, *FOLDERS) == 0
    after = saved.table("staleness").to_pandas()
    assert after[: len(before)].equals(before.to_pandas())
    assert after.ts.nunique() == DAY_BARS
    assert after.p.between(0, 1).all()
    same = [a["state"] for a in saved.alerts() if a["symbol"] == firing["symbol"]]
    assert same[:2] == ["firing", "resolved"]


def test_its_model_still_starts_a_replay(saved):
    assert call(*REPLAY, "--model", "model.npz", "--out", "again") == 0
    rows = open_run("again").table("staleness").to_pandas().dropna(subset="stale")
    assert rows.ts.nunique() == 3 * DAY_BARS - 1
    assert rows.p.mean() == pytest.approx(rows.stale.mean(), abs=0.05)


@pytest.mark.parametrize("name", sorted(path.name for path in ARCHIVES.glob("live/*.tar.xz")))
def test_a_killed_live_run_resumes_with_all_that_it_had(name, tmp_path, monkeypatch):
    saved = unpack(ARCHIVES / "live" / name, tmp_path, monkeypatch)
    with (
        outputs(working=True) as (broker, hook),
        run(broker, hook, Path("rest.jsonl"), "10s") as command,
    ):
        assert command.wait() == 0, command.errors
        sent = {json.loads(each.value())["ts"] for each in broker.read("results")}
    rows = saved.table("staleness").to_pandas()
    assert rows.ts.nunique() == len(sent) == DAY_BARS
    bars = pd.read_parquet("bars.parquet").query("ts >= @rows.ts.min()")
    closes = bars.merge(rows, "left", ["ts", "symbol"])
    np.testing.assert_allclose(closes.close_x, closes.close_y, 1e-6)
    held = saved.table("contributions").to_pandas().query("amount != 0")
    by_bar = held.groupby("ts").amount.sum()
    assert list(by_bar[by_bar.diff() != 0]) == [60, 260, 320, 71]
    assert list(by_bar.value_counts(sort=False))[:3] == [23, 15, 15]
    assert any("limit_breach" in body["message"] for body in hook.received)
