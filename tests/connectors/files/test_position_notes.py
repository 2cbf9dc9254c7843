"""Positions files that say something else than their writer may think."""

import warnings

import pytest

from stalewatch.connectors import read_positions
from stalewatch.core import StalewatchError


def read(tmp_path, text):
    (tmp_path / "held.csv").write_text(text)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        held = read_positions(tmp_path / "held.csv", "UTC")
    return list(held.amounts), " ".join(str(note.message) for note in notes)


@pytest.mark.parametrize("symbol", ["Ticker", "Instrument"])
def test_a_value_with_no_sign_takes_that_of_its_quantity(tmp_path, symbol):
    text = f"{symbol},Shares,Market Value\nA,10,50\nB,(10),70\nC,-10,-20\nD,10,-5\nE,,1\n"
    amounts, notes = read(tmp_path, text)
    assert amounts == [50, -70, -20, -5, 1] and "1, from line 3" in notes


def test_mixed_units_are_named_as_the_cause(tmp_path):
    with pytest.raises(StalewatchError, match="line 2 has a quantity but no value"):
        read(tmp_path, "symbol,quantity,value\nA,10,\nB,,500\n")


def test_desks_that_are_netted_are_mentioned(tmp_path):
    amounts, notes = read(tmp_path, "Desk,Ticker,Shares\ntech,A,10\nhedge,A,-8\n")
    assert amounts == [2] and "'Desk', call that book" in notes
    assert not read(tmp_path, "Desk,Ticker,Shares\ntech,A,10\ntech,B,-8\n")[1]


def test_what_a_snapshot_leaves_out_is_mentioned(tmp_path):
    first = "date,symbol,quantity\n2025-01-30,A,10\n2025-01-30,B,5\n"
    amounts, notes = read(tmp_path, first + "2025-01-31,A,10\n")
    assert amounts == [10, 5] and "still held: B;" in notes
    assert not read(tmp_path, first + "2025-01-31,A,12\n")[1]
    assert not read(tmp_path, first + "2025-01-31,A,10\n2025-01-31,B,0\n")[1]
