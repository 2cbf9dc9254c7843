"""Named books and their limits, in the metrics, the report and a browser."""

import json
import tarfile
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from stalewatch.connectors.outputs import open_run, writer
from stalewatch.connectors.outputs.kafka.messages import result_messages
from stalewatch.connectors.outputs.notify.wording import digest, incident_of
from stalewatch.connectors.serve.page import report
from stalewatch.connectors.serve.page.report import write_report
from stalewatch.core.grid.bars import SECOND
from tests.connectors.serve.support import (
    FREEZE,
    FROZEN,
    MONDAY,
    ODD_BOOK,
    publish,
    scrape,
    updates,
    write_run,
)
from tests.connectors.serve.test_report import embedded
from tests.stream.make_saved_run import ARCHIVES


def in_the_freeze():
    return updates(books=True)[: FREEZE.stop]


def test_each_book_has_its_series(start_server):
    server, (*earlier, last) = start_server(), in_the_freeze()
    publish(server, [*earlier, replace(last, positions_at=MONDAY, positions_failing=True)])
    metrics, books = scrape(server), last.result.books
    for name in ("total", ODD_BOOK, "hedge"):
        for figure in ("pnl", "hidden_pnl", "hidden_pnl_low", "value_at_risk"):
            assert metrics.value(f"book_{figure}", book=name) == getattr(books[name], figure)
    assert not metrics.find("book_value_at_risk", book="abroad")
    assert metrics.value("book_limit_used_ratio", book=ODD_BOOK, limit="stale_amount") == 5
    assert metrics.value("alert_info", kind="limit_breach", book=ODD_BOOK, limit="stale_amount")
    total = metrics.value("portfolio_value_at_risk", estimate="corrected")
    assert total == books["total"].value_at_risk
    assert metrics.value("positions_failing") == 1
    since = (np.datetime64("now", "ns").astype(np.int64) - MONDAY) / SECOND
    assert metrics.value("positions_age_seconds") == pytest.approx(since, abs=600)


def test_messages_name_the_book():
    result = in_the_freeze()[-1].result
    (breach,) = (alert for alert in result.open_alerts if alert.kind == "limit_breach")
    hedge = replace(breach, book="hedge")
    assert digest("us", [hedge], [hedge]).title.endswith("Limit breach, hedge (stale amount)")
    assert incident_of("us", breach) != incident_of("us", hedge)
    (message,) = (json.loads(each) for each in result_messages("us", result))
    sent = {book["book"]: book["pnl"] for book in [message["risk"], *message["books"]]}
    assert sent == {name: book.pnl for name, book in result.books.items()} | {"abroad": None}


def test_the_reports_backtest_counts_the_tables_breaches(tmp_path):
    view = embedded(write_run(tmp_path, us=updates(books=True)))[0]["view"]
    rows = open_run(tmp_path).table("risk").to_pandas().dropna(subset="backtest_pnl")
    found = {book["book"]: book["backtest"] for book in [view["risk"], *view["books"]]}
    assert found.pop("abroad") is None
    for book, backtest in found.items():
        own = rows[rows.book == book]
        breached = (-own.backtest_pnl > own.backtest_value_at_risk).to_numpy()
        assert backtest["rate"][0] == pytest.approx(breached.mean())
        assert backtest["windows"] == len(breached[::5]) > 20
        assert backtest["breaches"] == breached[::5].sum()
        assert backtest["expected"] == pytest.approx(binom.mean(backtest["windows"], 0.01))
        assert backtest["breached"].sum() == breached.sum()


def test_the_report_finds_the_bar_that_hid_most(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_CHUNK_BARS", 17)
    monkeypatch.setattr(report, "_TIMELINE_POINTS", 25)
    view = embedded(write_run(tmp_path, us=updates(books=True)))[0]["view"]
    results = [update.result for update in updates(books=True) if update.result.ready]
    found = {book["book"]: book.get("hiddenHistory") for book in [view["risk"], *view["books"]]}
    assert found.pop("abroad") is None
    for name, history in found.items():
        hidden = np.array([result.books[name].hidden_pnl for result in results])
        by_point = np.abs(hidden).reshape(-1, view["bookPoints"]["barsPerPoint"]).max(axis=1)
        np.testing.assert_allclose(np.abs(history["pnl"]), by_point, 1e-6)
        worst = results[np.abs(hidden).argmax()]
        book = worst.books[name]
        assert history["peakAt"] * 10**6 == worst.time.start
        assert history["peak"] == [book.hidden_pnl, book.hidden_pnl_low, book.hidden_pnl_high]
        parts = zip(book.symbols, book.hidden, strict=True)
        assert dict(history["hiding"]) == pytest.approx({s: h for s, h in parts if abs(h) > 0})


def test_the_first_releases_folder_is_not_said_to_hide_nothing(page, tmp_path):
    from playwright.sync_api import expect

    with tarfile.open(ARCHIVES / "out1-state1-model1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    page.goto(write_report(tmp_path / "out").as_uri())
    expect(page.locator("#backtest-verdict")).to_have_text("This run recorded no P&L to test.")
    expect(page.locator("#hidden-card")).to_be_hidden()


@pytest.mark.parametrize("live", [True, False], ids=["page", "report"])
def test_a_breach_leads_to_what_its_book_hides(live, page, start_server, tmp_path):
    from playwright.sync_api import expect

    if live:
        publish(server := start_server(), in_the_freeze())
        page.goto(server.url)
        expect(page.locator("#headline")).to_contain_text(f"{ODD_BOOK} (stale amount)")
    else:
        page.goto(write_report(write_run(tmp_path, us=in_the_freeze())).as_uri())
    expect(page.locator("#books tbody td:first-child")).to_have_count(4)
    expect(page.locator("#books tbody tr").nth(1)).to_contain_text("breached500% of 100,000")
    page.locator("#incidents li", has_text="over its limit").first.click()
    book = in_the_freeze()[-1].result.books[ODD_BOOK]
    figures = [book.pnl, book.implied_pnl, book.hidden_pnl]
    expect(page.locator("#book-choice")).to_have_value(ODD_BOOK)
    shown = page.locator("#pnl strong").all_text_contents()
    read = [float(text.replace("−", "-").replace(",", "")) for text in shown]  # noqa: RUF001
    assert read == pytest.approx(figures, abs=0.51)
    expect(page.locator("#hiding span").first).to_have_text(FROZEN)
    assert page.locator("main b, main script").count() == 0
    if not live:
        expect(page.locator("#backtest-tests")).to_contain_text("Kupiec")
        page.wait_for_selector("#backtest-chart .main-svg")
        expect(page.locator("#peak-hiding span").first).to_have_text(FROZEN)
    page.set_viewport_size({"width": 375, "height": 700})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 375")
