// The table of books, and one book's P&L, risk and backtest.
"use strict";

const BOOKS_A_PAGE = 10;
const VERDICTS = { // core/risk/backtest.py
  too_many: ["critical", "Too many", "Breached too often: value at risk was too low."],
  too_rare: ["warning", "Too rare", "Breached too seldom: value at risk was too high."],
  clustered: ["warning", "Clustered", "Breaches came in runs: value at risk was slow to rise after one."],
  passed: ["ok", "Passed", "Neither the number of breaches nor their order speaks against value at risk."],
  unknown: ["idle", "Cannot tell", "Too few windows to tell: only a gross error would show in a run this short."],
};

const sentence = (words) => words[0].toUpperCase() + words.slice(1);
const share = (value) => `${+(100 * value).toFixed(3)}%`;
const expected = (backtest) => backtest.expected.toFixed(backtest.expected < 1 ? 2 : 1);
const tableRow = (tag, ...cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
const unitOf = ({ unit }) => (unit === "weight" ? "as a share of the portfolio" : "in the positions' currency");
const axisFormats = ({ unit }) =>
  (unit === "weight" ? { tickformat: ".2%", hoverformat: ".3%" } : { tickformat: ",.3~r", hoverformat: ",.4~r" });

// What rounds to nothing has no sign.
function signed(value, style) {
  const size = format(Math.abs(value ?? NaN), style);
  return /[1-9]/.test(size) ? `${value < 0 ? "−" : "+"}${size}` : size;
}

class BookBrowser {
  constructor() {
    Object.assign(this, { view: null, picked: null, first: 0 });
    byId("book-choice").onchange = ({ target }) => this.pick(target.value);
  }

  // Shows or hides the cards. Charts are drawn later, once the layout stands.
  take(view) {
    if (view.name !== this.view?.name) Object.assign(this, { picked: null, first: 0 });
    this.view = view;
    this.books = view.risk ? [view.risk, ...view.books] : [];
    byId("risk-views").hidden = !view.risk;
    byId("hidden-card").hidden = !view.risk?.tails; // the first release stored no P&L
    byId("books-card").hidden = !view.books?.length && !view.risk?.limits.length;
    byId("book-choice").hidden = !view.books?.length;
    byId("backtest-card").hidden = byId("risk-history-card").hidden = !view.risk?.history;
  }

  pick(name) {
    this.picked = name;
    this.draw();
  }

  // What a click on a breach does.
  opener({ book }) {
    if (!this.books?.some((each) => each.book === book)) return null;
    return () => {
      this.pick(book);
      byId("risk-views").scrollIntoView();
    };
  }

  draw() {
    const { view, books } = this;
    if (!books.length) return;
    const book = books.find((each) => each.book === this.picked) ?? books[0];
    fill(byId("book-choice"), ...books.map((each) => element("option", { value: each.book }, each.book)));
    if (byId("book-choice").value !== book.book) byId("book-choice").value = book.book;
    for (const node of document.querySelectorAll(".of-book")) {
      fill(node, books.length > 1 ? book.book : "");
    }
    drawHidden(view, book);
    this.drawTable(book);
    drawRisk(view, book);
    if (!book.history) return;
    drawBacktest(view, book);
    drawHistory(byId("risk-history"), view, book.history, axisFormats(book), view.bookPoints.times);
  }

  drawTable(chosen) {
    const { view, books: [total, ...named] } = this;
    const breaches = view.incidents.filter(({ book, end }) => book && end === null);
    const open = ({ book }) => breaches.filter((breach) => breach.book === book);
    const rank = (book) => 2 * (open(book).length > 0) + ["too_many", "clustered"].includes(book.backtest?.verdict);
    named.sort((a, b) => rank(b) - rank(a));
    this.first = drawPager(byId("book-pager"), this.first, BOOKS_A_PAGE, named.length, (to) => {
      this.first = to;
      this.draw();
    });
    const columns = [
      ["Gross exposure", true, ({ gross, unit, positions }) => (positions ? format(gross, unit) : "Flat")],
      ["P&L", true, ({ pnl, unit }) => signed(pnl, unit)],
      ["Hidden P&L", false, ({ hiddenPnl, unit }) => signed(hiddenPnl, unit)],
      ["Value at risk", true, ({ corrected, unit }) => format(corrected[1], unit)],
      ["Stale exposure", true, ({ staleExposure }) => format(staleExposure, "percent")],
    ];
    if (total.history) {
      columns.push(
        ["Breaches / expected", true, ({ backtest }) => (backtest ? `${backtest.breaches} / ${expected(backtest)}` : "–")],
        ["Backtest", true, ({ backtest }) => (backtest ? badge(...VERDICTS[backtest.verdict]) : "–")],
      );
    }
    if (this.books.some(({ limits }) => limits.length)) columns.push(["Use of limits", false, (book) => meters(book, open(book))]);
    const cells = (tag, content) => columns.map(([title, minor, value]) => element(tag, { class: minor && "minor" }, content(title, value)));
    fill(byId("books").tHead, element("tr", {}, element("th", {}, "Book"), ...cells("th", (title) => title)));
    fill(byId("books").tBodies[0], ...[total, ...named.slice(this.first, this.first + BOOKS_A_PAGE)].map((book) => element(
      "tr", { "aria-current": String(book === chosen), onclick: () => this.pick(book.book) },
      element("td", {}, element("button", { class: "plain symbol" }, book.book)),
      ...cells("td", (title, value) => value(book)),
    )));
  }
}

function meters({ limits, unit }, open) {
  if (!limits.length) return "–";
  return element("div", { class: "limits" }, ...limits.flatMap(({ name, words, limit, used }) => {
    const breached = open.some(({ reason }) => reason === name);
    const level = breached ? "critical" : used >= 0.8 ? "warning" : "ok";
    const size = name === "stale_exposure" || unit === "weight" ? share(limit) : limit.toLocaleString("en-US");
    return [
      element("span", { "data-level": level }, sentence(words), breached ? ": breached" : ""),
      element("i", { "data-level": level, style: `--used: ${100 * Math.min(used ?? 0, 1)}%` }),
      element("span", {}, `${used === null ? "–" : `${grouped.format(100 * used)}%`} of ${size}`),
    ];
  }));
}

function drawParts(node, parts, write) {
  const largest = Math.max(...parts.map(([, part]) => Math.abs(part)));
  fill(node, ...parts.flatMap(([symbol, part]) => [
    element("span", {}, symbol),
    element("i", { class: part < 0 && "hedge", style: `width: ${(100 * Math.abs(part)) / largest || 0}%` }),
    element("span", {}, write(part)),
  ]));
}

function drawHidden(view, book) {
  const { pnl, impliedPnl, hiddenPnl, hiddenLow, hiddenHigh, hiding, positions } = book;
  const amount = (value) => signed(value, book.unit);
  fill(byId("hidden-note"),
    `The day's profit and loss, ${unitOf(book)}, as of the bar of ${clockOf(view).both(view.lastBar)}. ` +
    "A stale or suspect price is implied by how the rest of the market has moved since.");
  const figure = (title, value, note) =>
    element("div", {}, element("h3", {}, title), element("strong", {}, amount(value)), element("p", { class: "note" }, note));
  fill(
    byId("pnl"),
    figure("At last prices", pnl, ""),
    figure("At implied prices", impliedPnl, ""),
    figure("Hidden", hiddenPnl, hiddenLow < hiddenHigh ? `95% interval: ${amount(hiddenLow)} to ${amount(hiddenHigh)}` : ""),
  );
  let title = "The positions that hide most";
  if (!positions) title = "This book holds nothing.";
  else if (book.missingCount === positions) title = "None of these positions has a price.";
  else if (!hiding.length) title = "No position hides anything in this bar.";
  fill(byId("hiding-title"), title);
  drawParts(byId("hiding"), hiding, amount);
  byId("hidden-run").hidden = !book.hiddenHistory;
  if (book.hiddenHistory) drawHiddenHistory(view, book, amount);
}

function drawHiddenHistory(view, book, amount) {
  const { pnl, peak: [most, low, high], peakAt, hiding } = book.hiddenHistory;
  const { times, barsPerPoint } = view.bookPoints;
  const name = `Hidden P&L${barsPerPoint > 1 ? `, the largest in each ${plural(barsPerPoint, "bar")}` : ""}`;
  drawLines(byId("hidden-history"), times, clockOf(view), [[name, numbers(pnl), "blue", { line: { width: 1.2 } }]], axisFormats(book));
  fill(byId("peak-title"), `At its largest: ${amount(most)}`);
  fill(byId("peak-note"), `On the bar of ${clockOf(view).both(peakAt)}. 95% interval: ${amount(low)} to ${amount(high)}.`);
  drawParts(byId("peak-hiding"), hiding, amount);
}

function drawRisk(view, book) {
  const { unit, positions, missing, missingCount } = book;
  const level = share(book.confidence);
  fill(byId("risk-note"),
    `Over the next ${duration(book.horizonBars * view.interval)} of trading, ${unitOf(book)}, ` +
    `as of the bar of ${clockOf(view).both(view.lastBar)}. ` +
    "Raw takes the last bars as they were, so the two can differ by time of day too.");
  const unnamed = missingCount - missing.length;
  // With quantities the share is one of positions, as what has no price has no known worth.
  const byCount = Math.abs(book.missingExposure * positions - missingCount) < 1e-6;
  const weight = byCount ? ` (${grouped.format(missingCount)} of ${plural(positions, "position")})`
    : book.missingExposure ? ` (${format(book.missingExposure, "percent")} of exposure)` : "";
  fill(byId("risk-missing"), ...(missingCount ? [
    `Not in the feed, and so not in these figures${weight}: ` +
    `${missing.join(", ")}${unnamed ? ` and ${grouped.format(unnamed)} more` : ""}.`,
  ] : []));
  const names = ["Volatility", `Value at risk, ${level}`, `Expected shortfall, ${level}`];
  const rows = names.map((name, index) => tableRow("td", name, format(book.raw[index], unit), format(book.corrected[index], unit)));
  if (book.breakValueAtRisk !== null) rows.push(tableRow("td", `Through the next break, ${level}`, "", format(book.breakValueAtRisk, unit)));
  fill(byId("risk"), tableRow("th", "", "Raw", "Corrected"), ...rows);
  const priced = missingCount < positions;
  const amount = book.staleAmount && unit !== "weight" ? `, or ${format(book.staleAmount, unit)},` : "";
  fill(byId("risk-exposure"), !priced ? "" : `${format(book.staleExposure, "percent")} of gross exposure${amount} sits on stale or suspect prices.`);
  fill(byId("risk-tails"), ...(!priced ? [] : !book.tails ? ["Tails are normal."] : [
    book.tails === "empirical" ? "Tails are empirical: they come from past returns."
      : "Tails are still normal, which understates large losses: too few returns have been seen.",
    book.breakValueAtRisk === null ? " Too few nights or other breaks have been seen to state the risk through the next." : "",
  ]));
  fill(byId("contributions-title"),
    priced ? `Largest contributions to volatility, of ${plural(positions, "position")}` : positions ? "" : "This book holds nothing.");
  drawParts(byId("contributions"), book.largest, (part) => format(part, unit).replace("-", "−"));
}

function drawBacktest(view, book) {
  const { backtest } = book;
  const horizon = duration(book.horizonBars * view.interval);
  byId("backtest-results").hidden = !backtest;
  if (!backtest) {
    return fill(byId("backtest-verdict"),
      book.tails ? `There is nothing to test: no position was held for a whole ${horizon}.` : "This run recorded no P&L to test.");
  }
  const [level, label, words] = VERDICTS[backtest.verdict];
  fill(byId("backtest-verdict"), badge(level, label), " ", words);
  const [rate, low, high] = backtest.rate.map((value) => `${(100 * value).toFixed(2)}%`);
  fill(
    byId("backtest-counts"),
    tableRow("td", `Windows of ${horizon} that do not overlap`, grouped.format(backtest.windows)),
    tableRow("td", "Breaches among them", `${grouped.format(backtest.breaches)}, of ${expected(backtest)} expected`),
    tableRow("td", `Rate over all windows, where ${share(1 - book.confidence)} is the aim`, rate),
    tableRow("td", "Its 95% interval", `${low} to ${high}`),
  );
  const pValue = (p) => (p === null ? "too few breaches" : p < 0.001 ? "p < 0.001" : `p = ${p.toFixed(3)}`);
  fill(
    byId("backtest-tests"),
    tableRow("td", "Kupiec: the number of breaches", pValue(backtest.kupiec)),
    tableRow("td", "Christoffersen: their independence", pValue(backtest.independence)),
    tableRow("td", "Christoffersen: both together", pValue(backtest.conditionalCoverage)),
  );
  const { times, barsPerPoint } = view.bookPoints;
  const made = numbers(backtest.pnl);
  drawLines(byId("backtest-chart"), times, clockOf(view), [
    [`${barsPerPoint > 1 ? "Worst " : ""}P&L over ${horizon}`, made, "grey", { line: { width: 1 } }],
    ["Value at risk, as a loss", numbers(backtest.valueAtRisk.map((value) => -value)), "blue", { line: { width: 1.2 } }],
    ["Breach", made.map((value, at) => (backtest.breached[at] ? value : null)), "critical", { mode: "markers", marker: { size: 7 } }],
  ], axisFormats(book));
  fill(byId("backtest-note"),
    "Each bar's P&L is set against the value at risk stated before its window. Windows overlap, so one loss may mark several points.",
    barsPerPoint > 1 ? ` Each point is the window that came nearest to a breach in ${plural(barsPerPoint, "bar")}.` : "");
}
