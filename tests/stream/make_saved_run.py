"""Makes the saved runs that later releases must open: `python -m tests.stream.make_saved_run`.

Run it when what is stored changes. It never replaces the archive of a release.
"""

import pickle
import shutil
import sqlite3
import tempfile
from contextlib import chdir, closing, contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np

from stalewatch.connectors import load_model
from stalewatch.connectors.calendars import open_schedule
from stalewatch.connectors.feeds.sources import read_source
from stalewatch.connectors.feeds.timing.timeline import Timeline
from stalewatch.connectors.outputs import layout, open_run
from stalewatch.connectors.outputs.tables import SCHEMAS
from stalewatch.connectors.outputs.writer import BarRecorder
from stalewatch.core import Monitor, Settings
from stalewatch.core.migrations import VERSION
from stalewatch.stream.flow import steps
from stalewatch.stream.flow.execute import Stop
from stalewatch.stream.flow.snapshots import RECORD
from tests.stream.make_saved_live_run import kill_a_live_run
from tests.stream.support import FLAGS, INTERVAL, call, make_tape

ARCHIVES = Path(__file__).with_name("saved_runs")
VERSIONS = f"out{layout.VERSION}-state{VERSION}-model{VERSION}"
RELEASED = {
    "out1-state1-model1": "edd9223e3719754b9ce026c8da278d11f6943807c75369f588d5bbf876067d20",
    "out2-state2-model2": "0caea2b9faeb32951aa4bd82ed28a2c0eb5bdf76f2871b97b7494e2bd0b14b95",
    "live/out2-state2-model2": "9c64cc2ed33c24b222345cae2d5988229c457d5f2cfb9dad5cecc9efd9736b2c",
}
"""The SHA-256 of each release's archive."""
REPLAY = ("replay", "bars.parquet", *FLAGS, "--positions", "positions.csv")
FOLDERS = ("--out", "out", "--state", "state")


def stop_in_an_alert():
    """Leave here a replay that was stopped during an alert, with its input and a model."""
    make_tape(days=3, symbols=6).save("bars.parquet")
    Path("positions.csv").write_text("symbol,weight\nS01,0.6\nS02,0.4\n")
    with (
        patch.object(steps, "_TURN_BARS", 1),
        patch.object(Stop, "is_set", lambda _: Path("out/alerts.jsonl").stat().st_size > 0),
    ):
        call(*REPLAY, *FOLDERS)
    call("fit", "bars.parquet", *FLAGS, "--model", "model.npz")


def stored_shape():
    """What the run in this folder has stored, and what other runs would, as sorted lines."""
    with closing(sqlite3.connect("state/process-0/part-0.sqlite3")) as store:
        snapshots = store.execute("select step_id, ser_change from snaps order by snap_epoch")
        stored = {step: pickle.loads(saved) for step, saved in snapshots if saved}
    paper = Monitor(Settings(estimator="ipw"))
    paper.update(next(make_tape().bars()))
    timeline = Timeline(read_source({"type": "stdin"}), open_schedule("24/7", INTERVAL))
    timeline.lane("lane")
    stored |= {
        "model": load_model("model.npz"),
        "ipw": paper.state()["covariance"],
        "live": timeline.position(),
        "recorder": BarRecorder(Path("out"), "24/7", None, False).snapshot(),
        "recorder_step": RECORD,
    }
    stored["tables"] = {name: schema.names for name, schema in SCHEMAS.items()}
    return sorted(_lines(stored, ""))


def _lines(value, path):
    if isinstance(value, dict):
        for key, item in value.items():
            if not key.isdigit():  # open bars are filed by their time
                yield from _lines(item, f"{path}/{key}")
    elif isinstance(value, np.ndarray):
        yield f"{path}: {value.ndim}-d {value.dtype}"
    elif path.startswith(("/tables", "/recorder_step")):
        yield f"{path}: {value}"
    else:
        yield path


def main():
    if VERSIONS in RELEASED:
        raise SystemExit(f"{VERSIONS} is released: raise the version of the format that changed")
    with _archived(ARCHIVES / VERSIONS):
        stop_in_an_alert()
        run = open_run("out")
        np.savetxt("spot.txt", run.covariance(run.markets["24/7"]["last"]).dense())
        Path("shape.txt").write_text("\n".join(stored_shape()))
    with _archived(ARCHIVES / "live" / VERSIONS):
        kill_a_live_run()


@contextmanager
def _archived(path):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        yield
        with closing(sqlite3.connect("state/process-0/part-0.sqlite3")) as store:
            store.execute("vacuum")
        print(shutil.make_archive(str(path), "xztar", owner="root", group="root"))


if __name__ == "__main__":
    main()
