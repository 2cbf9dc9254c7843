// Keeps the page up to date, and says so when it cannot.
"use strict";

const POLL_MILLISECONDS = 1000;
const PATIENCE_MILLISECONDS = 8000;
const ALERTS_IN_OVERVIEW = 3;
const WORST_FIRST = ["critical", "warning", "ok", "idle"];

// Resolves to undefined where the monitor does not answer, or has nothing new.
async function ask(path, query = []) {
  try {
    const signal = AbortSignal.timeout(PATIENCE_MILLISECONDS);
    // In full, since fetch refuses a path relative to an address with a password in it.
    const url = new URL(`data/${path}?${new URLSearchParams(query)}`, location.origin + location.pathname);
    const response = await fetch(url, { signal });
    const text = await response.text();
    refusal = [401, 403].includes(response.status) ? text : "";
    if (path === "view") unreached = response.status === 502 ? text.trim() : "";
    return response.status === 200 ? parseView(text) : undefined;
  } catch {
    return undefined;
  }
}

const views = new MarketViews((view, symbols) =>
  ask("rows", [["market", view.name], ...symbols.map((symbol) => ["symbol", symbol])]));
let contact = { at: null, finished: false };
let refusal = "";
let unreached = "";

function drawOverview(headlines, chosen) {
  byId("overview-card").hidden = headlines.length < 2;
  const sorted = headlines.toSorted((a, b) => WORST_FIRST.indexOf(a.level) - WORST_FIRST.indexOf(b.level));
  fill(byId("overview"), ...sorted.map((headline) => {
    const { name, level, findings, alerts, unlisted, lastBar, process, silent } = headline;
    const clock = clockOf(headline);
    const lines = alerts.slice(0, ALERTS_IN_OVERVIEW).map(({ message }) => (silent ? `Last heard: ${message}` : message));
    const more = alerts.length + unlisted - lines.length;
    if (more) lines.push(`And ${plural(more, "more alert")}.`);
    const facts = [lastBar !== null && `${clock.both(lastBar)} ${clock.label}`, process !== undefined && `process ${process}`];
    return element(
      "li", { "data-level": level, "aria-current": String(name === chosen.name) },
      element("a", { href: `#${new URLSearchParams({ market: name })}` }, name),
      element("p", {}, element("strong", {}, findings.join(". ")), ...lines.map((line) => element("span", { class: "outcome" }, line))),
      element("span", { class: "note" }, facts.filter(Boolean).join(" · ")),
    );
  }));
}

function drawHeadline(headline) {
  const { level, findings, warmup, alerts, notices, lastBar, unchecked, unlisted, silent } = headline;
  const clock = clockOf(headline);
  const more = findings.slice(1).map((finding) => `${finding}.`);
  if (warmup !== null) more.push("Until the first model is fitted, only a silent feed or a symbol that never arrives raises an alert.");
  else if (!alerts.length && lastBar !== null && !silent) more.push("No alert is open.");
  if (unlisted) more.push(`The list leaves out ${plural(unlisted, "older alert")}: see Incidents.`);
  if (unchecked) more.push(`${plural(unchecked, "symbol")} cannot be checked for delay against the market.`);
  drawBanner(level, findings[0], more.join(" "));
  Object.assign(byId("warmup"), { hidden: warmup === null, value: warmup ?? 0 });
  fill(byId("clock"), lastBar === null ? "" : `Latest bar ${clock.date(lastBar)}, ${clock.time(lastBar)} ${clock.label}`);
  fill(byId("open-alerts"), ...alerts.map((alert) => incidentItem(alert, clock, views.opener(alert))));
  drawPositionsAge(headline);
  const [summary, list] = byId("notices").children;
  byId("notices").hidden = !notices.length;
  fill(summary, `Latest ${notices.length === 1 ? "notice" : "notices"} from the monitor`);
  fill(list, ...notices.toReversed().map((notice) => element("li", {}, notice)));
}

function drawPositionsAge({ positionsAge, positionsFailing }) {
  const age = Number.isFinite(positionsAge) ? `Positions were last updated ${duration(1000 * Math.round(positionsAge))} ago.` : "";
  const node = byId("positions-age");
  node.className = positionsFailing ? "caution" : "note";
  fill(node, positionsFailing ? "The latest positions were refused or cannot be read, so these are the last good ones. " : "", age);
}

function drawLostContact() {
  const since = contact.at ? ` What you see is ${duration(1000 * Math.round((Date.now() - contact.at) / 1000))} old.` : "";
  if (refusal) drawBanner("critical", "The monitor refused this address", refusal);
  else if (contact.finished) drawBanner("idle", "The run has finished", "The monitor has stopped. These are its last figures.");
  else drawBanner("critical", "Lost contact with the monitor", `The feed's state is unknown.${since} Trying again.`);
}

async function refresh() {
  const headlines = await ask("headlines");
  document.body.classList.toggle("lost", !headlines && !contact.finished);
  if (!headlines) return drawLostContact();
  contact = { at: Date.now(), finished: headlines.length > 0 && headlines.every(({ finished }) => finished) };
  if (!headlines.length) {
    drawBanner("idle", "Starting", "No market has reported yet.");
    return views.show(null);
  }
  const headline = drawMarketTabs(headlines);
  drawOverview(headlines, headline);
  drawHeadline(headline);
  if (views.view?.name !== headline.name) await views.show(null);
  unreached = "";
  if (!document.hidden && !headline.silent && views.view?.lastBar !== headline.lastBar) {
    const view = await ask("view", { market: headline.name, have: views.view?.lastBar ?? "" });
    if (view !== undefined && view?.lastBar !== views.view?.lastBar) await views.show(view);
  }
  fill(byId("no-charts"), unreached && `There are no current charts: ${unreached}.`);
  document.body.classList.toggle("outdated", Boolean(headline.silent || unreached));
}

let wake;
addEventListener("hashchange", () => wake?.());
addEventListener("visibilitychange", () => wake?.());
(async () => {
  for (;;) {
    await refresh().catch(reportError);
    await new Promise((resolve) => setTimeout((wake = resolve), POLL_MILLISECONDS));
  }
})();
