// The Plotly charts. Time axes count bars, so nights and weekends take no room.
"use strict";

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const numbers = (values) => Array.from(values, (value) => (Number.isFinite(value) ? value : null));
const percentages = (values) => Array.from(values, (value) => (value < 0 ? null : value / 100));
const rowsOf = (values, width) =>
  Array.from({ length: values.length / width }, (_, row) => values.slice(row * width, (row + 1) * width));

// Plotly reads labels as HTML.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const shortLabel = (text) => plain([...text].length > 12 ? `${[...text].slice(0, 11).join("")}…` : text);

function plot(node, traces, { xaxis, yaxis, ...layout }) {
  const axis = { fixedrange: true, zeroline: false, automargin: true, ticks: "", gridcolor: colour("line") };
  return Plotly.react(node, traces, {
    width: node.clientWidth,
    height: node.clientHeight,
    margin: { l: 8, r: 8, t: 8, b: 8 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: getComputedStyle(node).fontFamily, size: 11, color: colour("muted") },
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("line"), font: { color: colour("text") } },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    dragmode: false,
    minreducedheight: 10,
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, ...yaxis },
    ...layout,
  }, { displayModeBar: false });
}

// Ticks fall on the starts of days over a long span, and on round times over a short one.
function timeAxis(node, times, clock) {
  const room = Math.max(2, Math.floor(node.clientWidth / 95));
  const days = times.map(clock.day);
  const dayStarts = [...days.keys()].filter((index) => index > 0 && days[index] !== days[index - 1]);
  const apart = (all) => all.reduce((kept, index) =>
    (index - kept.at(-1) < (0.7 * times.length) / room ? kept : [...kept, index]), []);
  let ticks, labels;
  if (dayStarts.length > 2) {
    ticks = apart([0, ...dayStarts]);
    labels = ticks.map((index) => days[index]);
  } else {
    const crossings = (seconds) => [...times.keys()].filter((index) =>
      index > 0 && Math.floor(times[index] / 1000 / seconds) !== Math.floor(times[index - 1] / 1000 / seconds));
    const steps = [1, 5, 15, 30, 60, 300, 900, 1800, 3600, 7200, 21600, 43200, 86400];
    ticks = steps.map(crossings).find((found) => found.length <= room) ?? [];
    ticks = apart(ticks.length ? ticks : [0]);
    labels = ticks.map((index, count) =>
      clock.time(times[index]) + (days[index] === days[ticks[count - 1]] ? "" : `<br>${days[index]}`));
  }
  return { tickvals: ticks, ticktext: labels, tickangle: 0, showgrid: false, range: [-0.5, times.length - 0.5] };
}

// The first and last points of `times` that an incident covers, or null.
function span({ start, end }, times) {
  if (end !== null && end <= times[0]) return null;
  const first = Math.max(0, times.findLastIndex((time) => time <= start));
  const last = end === null ? times.length - 1 : times.findLastIndex((time) => time < end);
  return [first, Math.max(first, last)];
}

// `lines` are [name, values, colour name, further trace settings].
function drawLines(node, times, clock, lines, { tickformat, hoverformat, incidents = [], range, base = 0, ...layout }) {
  const labels = times.map(clock.both);
  const traces = lines.map(([name, y, shade, settings = {}]) => ({
    name, y, x: [...times.keys()], mode: times.length > 1 ? "lines" : "markers", ...settings,
    line: { color: colour(shade), width: 1.6, ...settings.line },
    marker: { color: colour(shade), size: 4, line: { width: 0 }, ...settings.marker },
    hovertemplate: `${name}: %{y:${hoverformat}}<extra></extra>`,
  }));
  // An unseen trace gives the hover box its time.
  traces.unshift({
    x: [...times.keys()], y: times.map(() => base), text: labels, mode: "lines", line: { width: 0 },
    showlegend: false, hovertemplate: "<b>%{text}</b><extra></extra>",
  });
  const shapes = incidents.map((incident) => span(incident, times)).filter(Boolean).map(([first, last]) => ({
    type: "rect", x0: first - 0.5, x1: last + 0.5, y0: 0, y1: 1, yref: "paper", layer: "below",
    fillcolor: colour("critical"), opacity: 0.13, line: { width: 1, color: colour("critical") },
  }));
  plot(node, traces, {
    ...layout, shapes, bargap: 0, showlegend: true, hovermode: "x unified",
    xaxis: { ...timeAxis(node, times, clock), unifiedhovertitle: { text: " " }, spikethickness: 1 },
    yaxis: { tickformat, range, nticks: 6 },
  });
}

// A price this many times off would flatten the rest, so it gets an axis of its own.
const FAR_OFF = 1.4;

// Returns the words that go under the chart.
function drawPrices(node, { times, anchor, close, implied, reference, suspect }, clock, incidents) {
  const base = close[anchor];
  const isFar = (price, at) => Math.abs(Math.log(price / implied[at])) > Math.log(FAR_OFF);
  const only = (values, keep) => numbers(values.map((price, at) => (keep(price, at) ? price : NaN)));
  const isNear = (price, at) => !isFar(price, at);
  const right = { yaxis: "y2", mode: "lines+markers" };
  const lines = [
    ["Price", only(close, isNear), "blue"],
    ["Implied by the market", numbers(implied), "text", { line: { width: 1.1, dash: "2px,2px" } }],
    ["Second source", only(reference ?? [], isNear), "ok", { connectgaps: true, line: { width: 1.1 } }],
    ["Suspect", only(close, (price, at) => suspect[at] && isNear(price, at)), "critical", { mode: "markers" }],
    ["Price, right axis", only(close, isFar), "critical", right],
    ["Second source, right axis", only(reference ?? [], isFar), "purple", right],
  ].filter(([, values]) => values.some((value) => value !== null));
  const yaxis2 = {
    overlaying: "y", side: "right", showgrid: false, zeroline: false, fixedrange: true, automargin: true,
    tickmode: "auto", nticks: 6, tickformat: ",.7~r", tickfont: { color: colour("critical") },
  };
  incidents = incidents.filter(({ start }) => start <= times.at(-1));
  drawLines(node, times, clock, lines, { tickformat: ",.7~r", hoverformat: ",.7~r", incidents, base, yaxis2 });
  return `The dotted line starts from the price at ${clock.both(times[anchor])}, and moves as the other symbols imply. ` +
    "It leaves out the symbol's own news and moves overnight, so compare shapes." +
    (suspect[anchor] ? " That price was itself suspect." : "") +
    (lines.some((line) => line[3] === right) ? " Prices far from it are on the right axis." : "");
}

function drawHeatmap(node, symbols, rows, incidents, clock, onPick) {
  const { times } = rows;
  const stale = rowsOf(percentages(rows.stale), times.length);
  const alerted = symbols.map((symbol, index) => {
    const row = times.map(() => null);
    for (const incident of incidents.filter((incident) => incident.symbol === symbol)) {
      const points = span(incident, times);
      if (!points) continue;
      for (let point = points[0]; point <= points[1]; point++) row[point] = stale[index][point] ?? 1;
    }
    return row;
  });
  const labels = times.map(clock.both);
  const state = (share) =>
    rows.barsPerPoint > 1 ? `${format(share, "percent")} stale` : share ? "stale" : "moved";
  const text = stale.map((shares, row) =>
    shares.map((share, point) => `<b>${plain(symbols[row])}</b> ${labels[point]}<br>${state(share)}`));
  const grid = { type: "heatmap", zmin: 0, zmax: 1, showscale: false, ygap: 2, hoverongaps: false };
  node.style.height = `${48 + 15 * symbols.length}px`;
  plot(node, [
    { ...grid, z: stale, text, hoverinfo: "text", colorscale: [[0, colour("pale")], [1, colour("stale")]] },
    { ...grid, z: alerted, hoverinfo: "skip", colorscale: [[0, colour("blush")], [1, colour("critical")]] },
  ], {
    xaxis: timeAxis(node, times, clock),
    yaxis: { ...symbolAxis(symbols), range: [symbols.length - 0.5, -0.5] },
  });
  node.removeAllListeners("plotly_click");
  node.on("plotly_click", ({ points }) => onPick(symbols[points[0].y]));
}

const symbolAxis = (symbols) => ({
  tickvals: [...symbols.keys()], ticktext: symbols.map(shortLabel), showgrid: false, ticklabelstandoff: 4,
});

function drawMatrix(node, symbols, values, limit) {
  const z = rowsOf(numbers(values), symbols.length);
  const text = z.map((row, i) =>
    row.map((value, j) => `${plain(symbols[i])} and ${plain(symbols[j])}: ${format(value, "decimal")}`));
  const axis = { ...symbolAxis(symbols), showticklabels: node.clientWidth > 260, tickfont: { size: 9 } };
  plot(node, [{
    type: "heatmap", z, text, hoverinfo: "text", hoverongaps: false, zmin: -limit, zmax: limit, showscale: false,
    colorscale: [[0, colour("warning")], [0.5, colour("pale")], [1, colour("blue")]],
  }], {
    margin: { l: 2, r: 2, t: 4, b: 8 },
    xaxis: { ...axis, tickangle: -90 },
    yaxis: { ...axis, autorange: "reversed" },
  });
}

function drawCalibration(node, { forecast, observed }) {
  const axis = (text) => ({ range: [-0.03, 1.03], tickformat: ".0%", dtick: 0.2, title: { text, standoff: 6 } });
  plot(node, [
    { x: [0, 1], y: [0, 1], mode: "lines", hoverinfo: "skip", line: { color: colour("grey"), width: 1, dash: "dot" } },
    {
      x: numbers(forecast), y: numbers(observed), mode: "markers", marker: { color: colour("blue"), size: 9 },
      hovertemplate: "forecast %{x:.1%}, observed %{y:.1%}<extra></extra>",
    },
  ], { showlegend: false, xaxis: axis("Forecast"), yaxis: axis("Observed") });
}
