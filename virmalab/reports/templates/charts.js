"use strict";
// Small SVG charts. Users' text only ever enters the page as text nodes.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const MARKS = ["M-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0", "M-4-4h8v8h-8z", "M0-5l5 9h-10z", "M0-5l5 5-5 5-5-5z", "M0 5l5-9h-10z"];
const CROSS = "M-7-6l1-1 13 13-1 1zM7-6l-1-1-13 13 1 1z";
const DAY = 86400000;

function add(parent, tag, attributes = {}, text = null) {
  const isDrawn = tag === "svg" || parent instanceof SVGElement;
  const child = isDrawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  if (text !== null) child.textContent = text;
  return parent.appendChild(child);
}

function inDigits(value) {
  const isTiny = value !== 0 && Math.abs(value) < 1e-4;
  return isTiny ? value.toExponential(1) : value.toLocaleString("en", { maximumSignificantDigits: 8, useGrouping: Math.abs(value) > 9999 });
}

function asDate(days, gap) {
  return new Date(days * DAY).toISOString().slice(gap < 1 ? 5 : 0, gap < 1 ? 16 : 10).replace("T", " ");
}

function axis(values, count, { categories = null, isDate = false, fromZero = false }) {
  if (categories) {
    const every = Math.ceil(categories.length / count);
    const ticks = categories.map((name, place) => [place, name]).filter(([place]) => place % every === 0);
    return { low: -0.5, high: categories.length - 0.5, ticks };
  }
  const known = values.filter((value) => value !== null);
  let low = known.reduce((a, b) => Math.min(a, b), fromZero || !known.length ? 0 : Infinity);
  let high = known.reduce((a, b) => Math.max(a, b), low);
  if (high - low <= 1e-9 * Math.abs(high)) [low, high] = low ? [low - Math.abs(low) / 100, low + Math.abs(low) / 100] : [0, 1];
  const power = 10 ** Math.floor(Math.log10((high - low) / count));
  let gap = power * [1, 2, 5, 10].find((factor) => factor * power * (1 + 1e-9) >= (high - low) / count);
  if (known.every(Number.isInteger)) gap = Math.max(gap, 1);
  const first = Math.floor(low / gap + 1e-9), last = Math.ceil(high / gap - 1e-9);
  const places = Array.from({ length: last - first + 1 }, (_, place) => (first + place) * gap);
  return { low: first * gap, high: last * gap, ticks: places.map((at) => [at, isDate ? asDate(at, gap) : inDigits(at)]) };
}

function shortened(text, letters) {
  return text.length > letters ? `${text.slice(0, Math.max(letters - 1, 1))}\u2026` : text;
}

function frame(svg, chart, width, height) {
  const marks = (chart.marks ?? []).map((mark) => mark.x);
  const across = Math.max(2, Math.floor(width / (chart.isDate ? 150 : 85)));
  const xs = axis([...chart.series.flatMap((one) => one.x), ...marks], across, chart);
  const heights = chart.series.flatMap((one) => [...one.y, ...(one.high ?? [])]);
  const ys = axis(heights, chart.labels ? 10 : 5, { categories: chart.labels, fromZero: chart.startsAtZero });
  const left = 14 + 7 * Math.min(14, Math.max(...ys.ticks.map(([, name]) => name.length), chart.isDate ? 4 : 2));
  const right = width - (chart.isDate ? 38 : 20), top = 14, bottom = height - 40;
  const x = (value) => left + ((value - xs.low) / (xs.high - xs.low)) * (right - left);
  const rise = (value) => ((value - ys.low) / (ys.high - ys.low)) * (bottom - top);
  const y = (value) => (chart.labels ? top + rise(value) : bottom - rise(value));
  const write = (at, text) => add(svg, "text", { fill: "#566069", "text-anchor": "middle", ...at }, text);
  for (const [at, name] of ys.ticks) {
    add(svg, "path", { d: `M${left} ${y(at)}H${right}`, stroke: "#e8ebee" });
    write({ x: left - 7, y: y(at) + 4, "text-anchor": "end" }, shortened(name, 14));
  }
  for (const [at, name] of xs.ticks) {
    const room = chart.categories ? Math.floor((right - left) / xs.ticks.length / 6.3) : 20;
    add(write({ x: x(at), y: bottom + 17 }, shortened(name, room)), "title", {}, name);
  }
  add(svg, "path", { d: `M${left} ${bottom}H${right}`, stroke: "#8a939c" });
  write({ x: (left + right) / 2, y: height - 5 }, chart.x);
  return { x, y, top, bottom, middle: (left + right) / 2 };
}

function lookOf(series) {
  const colour = data.colours[series.colour % data.colours.length];
  const stroke = { stroke: colour, fill: "none", "stroke-width": 2, "stroke-dasharray": series.dashed ? "5 4" : "none" };
  return { colour, stroke, mark: series.crossed ? CROSS : MARKS[series.colour % MARKS.length] };
}

function drawSeries(svg, series, { x, y }) {
  const { colour, stroke, mark } = lookOf(series);
  const places = series.x.map((_, place) => place).filter((place) => series.y[place] !== null && series.high?.[place] !== null);
  const points = (heights) => places.map((place) => [x(series.x[place]).toFixed(1), y(heights[place]).toFixed(1)]);
  const path = points(series.y).map(([a, b], place) => (!place ? `M${a} ${b}` : series.steps ? `H${a}V${b}` : `L${a} ${b}`)).join("");
  if (!places.length) return;
  if (series.high) add(svg, "path", { d: `${path}L${points(series.high).reverse().join("L")}z`, fill: colour, opacity: 0.18 });
  else if (series.filled) add(svg, "path", { d: `${path}V${y(0)}H${x(series.x[0])}z`, fill: colour, opacity: 0.55, class: "line" });
  else if (series.line !== false) add(svg, "path", { d: path, ...stroke, class: "line" });
  for (const place of series.points ? places : []) {
    const at = `translate(${x(series.x[place])} ${y(series.y[place])})`;
    add(add(svg, "path", { d: mark, transform: at, fill: colour }), "title", {}, series.tips?.[place] ?? inDigits(series.y[place]));
  }
}

function drawMark(svg, mark, row, { x, top, bottom, middle }) {
  const at = x(mark.x), side = at > middle ? -1 : 1;
  add(svg, "path", { d: `M${at} ${top}V${bottom}`, stroke: "#22282e", "stroke-dasharray": row ? "5 4" : "none" });
  const halo = { stroke: "#fff", "stroke-width": 3, "paint-order": "stroke" };
  add(svg, "text", { x: at + 5 * side, y: top + 10 + 15 * row, "text-anchor": side > 0 ? "start" : "end", ...halo }, mark.name);
}

function drawLegend(figure, named) {
  const legend = add(figure, "div", { class: "legend" });
  for (const series of named) {
    const entry = add(legend, "span"), { colour, stroke, mark } = lookOf(series);
    const key = add(entry, "svg", { width: 18, height: 10, viewBox: "-9 -5 18 10" });
    if (series.high) add(key, "path", { d: "M-9-5h18v10h-18z", fill: colour, opacity: 0.18 });
    else add(key, "path", series.line === false ? { d: mark, fill: colour } : { d: "M-9 0h18", ...stroke });
    entry.append(series.name);
  }
}

const shownCharts = new Map();

function showCharts(holder, charts) {
  shownCharts.set(holder, charts);
  holder.replaceChildren();
  const figures = charts.map(() => add(holder, "figure"));
  charts.forEach((chart, place) => {
    const figure = figures[place], width = Math.max(figure.clientWidth, 260), height = chart.height ?? 220;
    add(figure, "figcaption", {}, chart.title);
    const svg = add(figure, "svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": chart.title });
    const scales = frame(svg, chart, width, height);
    for (const series of chart.series) drawSeries(svg, series, scales);
    (chart.marks ?? []).forEach((mark, row) => drawMark(svg, mark, row, scales));
    if (chart.series.length > 1) drawLegend(figure, chart.series.filter((series) => series.name));
  });
}

addEventListener("resize", () => shownCharts.forEach((charts, holder) => showCharts(holder, charts)));
