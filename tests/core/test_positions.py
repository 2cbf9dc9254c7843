import numpy as np
import pytest

from stalewatch.core.errors import StalewatchError
from stalewatch.core.positions import ALWAYS, Positions


def totals(positions):
    return dict(zip(positions.symbols, positions.amounts.tolist(), strict=True))


def test_rows_with_no_time_add_up_within_a_book():
    held = Positions.from_rows("ABAA", [1, 2, 4, 8], books="xxyx")
    assert totals(held) == {"A": 13, "B": 2}
    assert held._keys == [("x", "A"), ("x", "B"), ("y", "A")]
    assert held._rows.amounts.tolist() == [9, 2, 4]
    assert held._rows.ts.tolist() == [ALWAYS] * 3


@pytest.mark.parametrize("seed", range(20))
def test_a_history_ends_as_a_ledger_kept_row_by_row_does(seed):
    rng = np.random.default_rng(seed)
    symbols, books = rng.choice(list("ABCD"), 60).tolist(), rng.choice(list("xyz"), 60).tolist()
    amounts, ts = rng.integers(-5, 5, 60), rng.integers(0, 8, 60)
    scales = rng.choice([np.nan, np.nan, 10, 50], 60)
    ledger, last, filled = {}, {}, []
    for row in sorted(range(60), key=lambda row: ts[row]):
        ledger[books[row], symbols[row]] = amounts[row]
        if not np.isnan(scales[row]):
            last[symbols[row]] = scales[row]
        filled.append(last.get(symbols[row], 1))
    held = Positions.from_rows(symbols, amounts, books=books, multipliers=scales, ts=ts)
    wanted = {s: sum(n for (_, own), n in ledger.items() if own == s) for s in set(symbols)}
    assert totals(held) == wanted
    assert held._rows.multipliers.tolist() == filled
    pairs = list(zip(held._rows.books, held._rows.symbols, strict=True))
    assert [held._keys[slot] for slot in held._slots] == pairs
    np.testing.assert_equal(Positions.from_rows(**held._plain())._plain(), held._plain())


def test_with_no_time_any_row_may_state_the_multiplier():
    held = Positions.from_rows("AAB", [1, 2, 3], books="xyx", multipliers=[np.nan, 50, np.nan])
    assert held._rows.multipliers.tolist() == [50, 50, 1]


def test_times_may_be_datetimes_of_any_unit():
    ts = np.array(["1970-01-01T00:01"], "M8[m]")
    assert Positions.from_rows(["A"], [1], ts=ts)._rows.ts.tolist() == [60 * 10**9]


@pytest.mark.parametrize("ts", [None, []])
def test_no_rows_are_a_flat_book(ts):
    held = Positions.from_rows([], [], ts=ts)
    assert (held.symbols, held.amounts.dtype, held._rows.amounts.dtype) == ((), float, float)


def test_the_callers_arrays_are_not_kept():
    amounts, ts = np.array([1.0]), np.array([5])
    held = Positions.from_rows(["A"], amounts, ts=ts)
    amounts[0] = ts[0] = 9
    assert (held._rows.amounts[0], held._rows.ts[0]) == (1, 5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"unit": "lots"}, "use weight, value or quantity"),
        ({"amounts": [1, np.inf]}, "quantity of 'B' is inf"),
        ({"amounts": [1, "many"]}, "not all numbers"),
        ({"amounts": [1]}, "give one each"),
        ({"books": ["x"]}, "1 books for 2 rows"),
        ({"books": ["x", ""]}, "no book's name"),
        ({"books": ["x", "total"]}, "rename that book"),
        ({"multipliers": [1, 0]}, "multiplier of 'B' is 0"),
        ({"multipliers": [1, 5], "unit": "value"}, "takes no multiplier"),
        ({"symbols": ["A", "A"], "multipliers": [5, 50]}, "two multipliers"),
        ({"ts": [1e18, np.nan]}, "'B' has no time"),
        ({"ts": np.array(["2025-01-02", "NaT"], "M8[D]")}, "'B' has no time"),
    ],
)
def test_what_is_unclear_is_refused(changes, message):
    with pytest.raises(StalewatchError, match=message):
        Positions.from_rows(**{"symbols": ["A", "B"], "amounts": [1, 2]} | changes)
