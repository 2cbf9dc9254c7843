// Lays out one market. The live page and the report differ only in where the data comes from.
"use strict";

const INCIDENTS_A_PAGE = 10;

// Returns the headline of the market that the address names, or else of the first, preferably this process's.
function drawMarketTabs(headlines) {
  const wanted = new URLSearchParams(location.hash.slice(1)).get("market");
  const chosen = headlines.find(({ name }) => name === wanted) ?? headlines.find(({ here }) => here) ?? headlines[0];
  fill(byId("markets"), ...headlines.map(({ name, level, findings }) => element("button", {
    "data-level": level, "aria-current": String(name === chosen.name), title: findings[0],
    onclick: () => (location.hash = new URLSearchParams({ market: name })),
  }, name)));
  return chosen;
}

function drawBanner(level, title, subline) {
  byId("banner").dataset.level = level;
  fill(byId("headline"), title);
  fill(byId("subline"), subline);
  document.title = `${title} · stalewatch`;
}

class MarketViews {
  constructor(loadRows) {
    Object.assign(this, { symbols: new SymbolBrowser(loadRows), books: new BookBrowser(), view: null, firstIncident: 0 });
    let width = innerWidth, waiting;
    addEventListener("resize", () => {
      if (innerWidth === width) return; // a phone's height changes as it scrolls
      width = innerWidth;
      clearTimeout(waiting);
      waiting = setTimeout(() => this.show(this.view), 100);
    });
    matchMedia("(prefers-color-scheme: dark)").onchange = () => this.show(this.view);
  }

  async show(view) {
    if (view?.name !== this.view?.name) this.firstIncident = 0;
    this.view = view;
    byId("views").hidden = !view;
    if (!view) return;
    const optional = { correlation: drawCorrelation, calibration: drawForecastCheck, hours: drawHours };
    const parts = Object.keys(optional);
    // Show or hide every card before drawing any: each chart takes its width from the layout.
    for (const part of parts) byId(`${part}-card`).hidden = !view[part];
    byId("correlation-history").parentNode.hidden = !view.correlation?.history;
    this.books.take(view);
    drawTiles(view);
    drawTimeline(view);
    const symbols = this.symbols.show(view); // first, as the incidents link to its symbols
    this.drawIncidents(this.firstIncident);
    for (const part of parts) if (view[part]) optional[part](view);
    this.books.draw();
    await symbols;
  }

  opener(incident) {
    return incident.book ? this.view && this.books.opener(incident) : this.symbols.opener(incident);
  }

  drawIncidents(first) {
    const { incidents, incidentsNote } = this.view;
    const clock = clockOf(this.view);
    const onMove = (to) => this.drawIncidents(to);
    first = drawPager(byId("incident-pager"), first, INCIDENTS_A_PAGE, incidents.length, onMove);
    this.firstIncident = first;
    const shown = incidents.slice(first, first + INCIDENTS_A_PAGE);
    fill(byId("incidents-note"), incidents.length ? `${incidentsNote} Times are ${clock.label}.` : "None.");
    fill(byId("incidents"), ...shown.map((incident) => incidentItem(incident, clock, this.opener(incident))));
  }
}

function drawTiles({ tiles }) {
  fill(byId("tiles"), ...tiles.map(({ title, value, style, note }) => element(
    "div", { class: "tile" },
    element("h3", {}, title), element("strong", {}, format(value, style)), element("p", { class: "note" }, note),
  )));
}

function drawTimeline(view) {
  const { times, barsPerPoint, stale, usual, peak } = view.timeline;
  const clock = clockOf(view);
  const incidents = view.incidents.filter(({ symbol, book }) => symbol === null && !book);
  const lines = [["Stale", numbers(stale), "blue"]];
  if (usual.some(Number.isFinite)) {
    lines.push(["Usual", numbers(usual), "text", { line: { width: 1.1, dash: "2px,2px" } }]);
  }
  if (barsPerPoint > 1) lines.push(["Worst bar", numbers(peak), "blue", { opacity: 0.3, line: { width: 1 } }]);
  fill(
    byId("timeline-note"),
    `The share of symbols whose price did not move, and what is usual at that hour, in ${clock.label}.`,
    barsPerPoint > 1 ? ` Each point is ${plural(barsPerPoint, "bar")}.` : "",
    incidents.some((incident) => span(incident, times)) ? " Red marks an alert for the market, a group or many symbols." : "",
  );
  drawLines(byId("timeline"), times, clock, lines, { tickformat: ".0%", hoverformat: ".1%", incidents });
}

// A raw and a corrected series over the run. Only the report has them.
function drawHistory(node, view, history, { connectgaps = false, ...formats }, times = view.timeline.times) {
  if (!history) return;
  drawLines(node, times, clockOf(view), [
    ["Raw", numbers(history.raw), "grey", { connectgaps, line: { width: 1 } }],
    ["Corrected", numbers(history.corrected), "blue", { connectgaps, line: { width: 1.2 } }],
  ], formats);
}

function drawCorrelation(view) {
  const { symbols, raw, corrected, note, history } = view.correlation;
  const sizes = [...raw, ...corrected].filter(Number.isFinite).map(Math.abs);
  const limit = Math.min(1, Math.ceil(5 * Math.max(0.2, ...sizes)) / 5);
  const sample = symbols.length < view.symbols.length ? `${symbols.length} symbols` : "Symbols";
  fill(byId("correlation-note"), `${sample} from liquid (top left) to thin, ${note}.`);
  const [low, , high] = byId("correlation-scale").children;
  [low.textContent, high.textContent] = [`−${limit}`, `+${limit}`];
  drawMatrix(byId("correlation-raw"), symbols, raw, limit);
  drawMatrix(byId("correlation-corrected"), symbols, corrected, limit);
  // The ipw and raw estimators give a mean correlation on some bars only.
  drawHistory(byId("correlation-history"), view, history, { tickformat: ".2f", hoverformat: ".2f", connectgaps: true });
}

function drawHours(view) {
  fill(byId("hours-note"), `Silence at these times is not stale, and raises no alert. Times are ${clockOf(view).label}.`);
  fill(byId("hours"), ...view.hours.map((line) => element("li", {}, line)));
}

function drawForecastCheck({ calibration }) {
  fill(byId("calibration-note"),
    `How often prices were stale against the forecast, ${calibration.note}. ` +
    `A true forecast lies on the line. Log loss ${calibration.logLoss.toFixed(4)}.`);
  drawCalibration(byId("calibration"), calibration);
}
