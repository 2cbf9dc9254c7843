"""Which positions each bar gets, against a plain list of all that was ever said."""

import pickle
import random
import time

import pytest

from stalewatch.connectors.calendars import open_schedule
from stalewatch.connectors.feeds.positions.ledger import Ledger
from stalewatch.connectors.feeds.positions.update import PositionNews, Update, keyed
from stalewatch.core.grid.bars import DAY, MINUTE, SECOND, CrossSection
from stalewatch.core.positions import ALWAYS
from stalewatch.stream.flow.positions import BarPositions

SCHEDULE = open_schedule("24/7", MINUTE)
START = time.time_ns() // DAY * DAY - DAY


def at(minutes):
    return START + round(minutes * MINUTE)


def rows(ts=ALWAYS, unit="quantity", book="", **amounts):
    return [((unit, book, symbol), ts, float(n), 1.0) for symbol, n in amounts.items()]


def held(positions, before=2**63):
    last = {key[2]: amount for key, ts, amount, _ in keyed(positions) if ts < before}
    return {symbol: amount for symbol, amount in last.items() if amount}


class Desk:
    def __init__(self, folder=None, saved=None):
        self.step = BarPositions(SCHEDULE, folder, pickle.loads(pickle.dumps(saved)))

    def say(self, kind, given, written, present=None, steady=True):
        updates = (Update(kind, given, at(written)),)
        self.step.add(PositionNews(updates=updates, present=present and at(present), steady=steady))

    def bar(self, number):
        (when,) = SCHEDULE.bars(at(number), at(number + 1))
        return self.step.attach([CrossSection(when, (), ())])[0].positions

    def holds(self, *numbers):
        return [held(self.bar(number)) for number in numbers]


def test_an_update_counts_from_when_it_is_read_and_earns_only_later_moves():
    desk = Desk()
    desk.say("file", rows(B=1, A=2, Z=0), written=500)
    first = desk.bar(0)
    assert first.symbols == ("B", "A", "Z") and desk.bar(1) is first
    desk.say("file", rows(A=5, C=1), written=0, present=3.5)
    assert desk.bar(2) is first  # it ended before, though it closes after
    changed = desk.bar(3)
    assert held(changed, before=at(3) + 1) == {"B": 1, "A": 2}
    assert held(changed) == {"A": 5, "C": 1}
    desk.say("file", rows(C=1, A=5), written=4, present=4.5)
    assert desk.bar(4) is changed


def test_in_a_backlog_it_counts_from_when_it_was_written_or_the_backlog_ends():
    desk = Desk()
    desk.say("file", rows(A=1), written=0)
    desk.say("file", rows(A=2), written=2.5)
    desk.say("file", rows(A=3), written=9000)
    assert desk.holds(0, 1, 2, 3) == [{"A": 1}, {"A": 1}, {"A": 2}, {"A": 2}]
    desk.step.add(PositionNews(present=at(5)))
    assert desk.holds(4, 5) == [{"A": 2}, {"A": 3}]


def test_a_history_keeps_its_times_but_changes_no_bar_that_has_closed():
    desk, past = Desk(), rows(at(1), A=1, B=1)
    desk.say("file", past + rows(at(4.5), A=7) + rows(at(6), C=9), written=9000)
    assert desk.bar(0) is None and desk.holds(1, 2) == [{"A": 1, "B": 1}] * 2
    desk.say("file", past[:1] + rows(at(2), A=2) + rows(at(5), A=8, B=3), written=4, present=4.5)
    wanted = [{"A": 2, "B": 1}, {"A": 2}, {"A": 8, "B": 3}, {"A": 8, "B": 3}]
    assert desk.holds(3, 4, 5, 6) == wanted


def test_a_topic_that_is_read_again_dates_only_what_is_new():
    desk = Desk()
    desk.say("topic", rows(A=2, B=1, C=1), written=0.5)
    desk.bar(0)
    for given, written in ((rows(A=1), 0), (rows(A=2), 0.5), (rows(B=5), 2.5), (rows(B=6), 3.5)):
        desk.say("old message", given, written)
    desk.say("topic", rows(A=2, B=6), written=3.5)
    assert desk.holds(1, 2, 3) == [
        {"A": 2, "B": 1, "C": 1},
        {"A": 2, "B": 5, "C": 1},
        {"A": 2, "B": 6},
    ]


def test_another_unit_or_named_books_replace_all_that_was_held():
    desk = Desk()
    desk.say("file", rows(A=1, B=1), written=0)
    desk.say("file", rows(book="x", A=2), written=1, present=1.5)
    desk.say("file", rows(unit="value", A=300), written=2, present=2.5)
    found = [[row[0] for row in keyed(desk.bar(number))] for number in (0, 1, 2)][1:]
    assert found == [[("quantity", "x", "A")], [("value", "", "A")]]


@pytest.mark.parametrize("seed", range(20))
def test_random_updates_and_kills_give_each_bar_what_had_been_said(seed, tmp_path):
    rng, desk = random.Random(seed), Desk(tmp_path)
    book = {"A": 1}
    desk.say("file", rows(**book), written=0)
    said, given, saved, resume_at = [(-1, book)], {}, None, 0
    for number in range(40):
        for moment in sorted(number + rng.random() for _ in range(rng.randrange(3))):
            change = {symbol: rng.randrange(3) for symbol in rng.sample("ABCDE", 2)}
            whole = rng.random() < 0.5
            book = change if whole else book | change
            said.append((moment + 1, {symbol: n for symbol, n in book.items() if n}))
            desk.say("file" if whole else "message", rows(**change), moment, moment + 1)
        given[number] = keyed(positions := desk.bar(number))
        for edge, before in ((number, at(number) + 1), (number + 1, at(number + 1))):
            assert held(positions, before) == [b for moment, b in said if moment < edge][-1]
        if rng.random() < 0.3:
            mark = desk.step.state()
            if rng.random() < 0.7:
                saved, resume_at = mark, number + 1
                continue
        elif rng.random() < 0.7:
            continue
        desk = Desk(tmp_path, saved)  # a kill, perhaps before the last snapshot was stored
        if rng.random() < 0.5:  # a file with an old date on it must not reach back
            book = {"F": number + 1}
            said = [*(each for each in said if each[0] < number + 1), (number + 0.9999, book)]
            desk.say("file", rows(**book), written=0)
        for again in range(resume_at, number + 1):
            assert keyed(desk.bar(again)) == given[again]


def test_a_torn_or_missing_log_does_not_stop_a_resume(tmp_path):
    desk = Desk(tmp_path)
    desk.say("file", rows(A=1), written=0)
    saved = desk.step.state()
    desk.say("file", rows(A=2), written=1)
    desk.say("file", rows(A=3), written=2)
    log = tmp_path / f"positions/{saved['log']}.log"
    log.write_bytes(log.read_bytes()[:-3])
    assert Desk(tmp_path, saved).holds(0, 1, 2) == [{"A": 1}, {"A": 2}, {"A": 2}]
    log.unlink()
    desk = Desk(tmp_path, saved)
    assert desk.holds(2) == [{"A": 1}] and "is missing" in desk.step._notices[0]


def test_state_and_log_stay_small_while_holdings_come_and_go(tmp_path):
    desk, sizes = Desk(tmp_path), []
    for hour in range(24 * 6):
        desk.say("file", rows(**{f"S{hour:03}": 1}), 60 * hour, 60 * hour + 0.5)
        desk.bar(60 * hour)
        state = pickle.dumps(desk.step.state())
        sizes.append(len(state) + sum(log.stat().st_size for log in tmp_path.rglob("*.log")))
    assert max(sizes[48:]) < 1.1 * sizes[48]


def test_a_nights_updates_are_kept_as_one():
    schedule = open_schedule("XNYS", MINUTE)
    today = schedule.bars(START - 9 * DAY, START)
    morning = next(bar.start for bar in today if bar.after_break)
    ledger = Ledger(schedule)
    for n in range(1000):
        ledger.add(Update("message", rows(A=n), 1), morning - 10 * SECOND * (1000 - n))
    assert len(ledger.state()["waiting"]["quantity", "", "A"]) == 2  # with the first book
    assert held(ledger.during(morning, morning + MINUTE), before=morning + 1) == {"A": 999}
