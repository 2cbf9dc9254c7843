"""The zone in which a replay reads the times of its positions."""

import pandas as pd
import pytest

from stalewatch import stream
from stalewatch.connectors.files import ReadOptions
from stalewatch.connectors.files.positions import open_positions
from stalewatch.core import Settings
from stalewatch.stream.flow.files import open_market
from stalewatch.stream.flow.state_folder import first_change
from tests.stream.support import FLAGS, call


def opened(bars_file, time, **options):
    options = ReadOptions(calendar="XNYS", **options)
    held = open_positions(pd.DataFrame({"ts": [time], "symbol": "S01", "qty": 1}), options)
    others = dict.fromkeys(["name", "model", "groups", "reference"])
    with open_market(bars_file, options, Settings(warmup_days=2), positions=held, **others) as both:
        return both[0], "\n".join(both[1])


def test_the_zone_is_the_flags_or_else_the_calendars(bars_file):
    usual, said = opened(bars_file, "2024-03-05 10:00")
    assert usual.positions._rows.ts[0] == pd.Timestamp("2024-03-05 15:00Z").value
    assert "read in America/New_York, the calendar's" in said
    flagged, said = opened(bars_file, "2024-03-05 10:00", timezone="Asia/Tokyo")
    assert flagged.positions._rows.ts[0] == pd.Timestamp("2024-03-05 01:00Z").value
    assert "read in Asia/Tokyo, as --timezone says" in said
    assert "positions_timezone" in first_change(usual.identity(), flagged.identity())


def test_positions_that_begin_after_the_bars_are_noted(bars_file):
    assert "nothing is held" in opened(bars_file, "2024-04-01 10:00Z")[1]
    assert "positions" not in opened(bars_file, "2024-03-05 10:00Z")[1]


def test_the_command_and_the_call_say_which_zone_they_took(bars_file, tmp_path, capsys):
    frame = pd.DataFrame({"ts": ["2024-03-05 10:00"], "symbol": "S01", "value": 1})
    frame.to_parquet(path := tmp_path / "held.parquet")
    flags = ("--positions", path, "--timezone", "UTC+2", "--out", tmp_path / "out")
    assert call("replay", bars_file, *FLAGS, *flags) == 0
    assert "read in UTC+2" in "".join(capsys.readouterr())
    with pytest.warns(UserWarning, match="frame of positions: times .* are read in UTC"):
        stream.replay(bars_file, Settings(warmup_days=2), positions=frame, progress=False)
