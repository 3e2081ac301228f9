const overTime = { x: data.clock ?? "Date", isDate: data.clock === null };
let shownUnit = null;

const courseOf = (unit) => data.courses?.find((one) => one.unit === unit.name);

function withFit(observed, { curve, threshold }) {
  const ends = [observed.x[0], Math.max(observed.x.at(-1), curve?.x.at(-1) ?? -Infinity)];
  return [
    curve && { name: "90% band", x: curve.x, y: curve.low, high: curve.high, colour: 1 },
    observed,
    curve && { name: "fitted", x: curve.x, y: curve.mean, colour: 1 },
    threshold !== null && { name: "threshold", x: ends, y: [threshold, threshold], colour: 6, dashed: true },
  ].filter(Boolean);
}

function readingsChart(unit) {
  const { units, columns, labels } = data.readings, place = byId("sensor").selectedIndex;
  const own = units.find((one) => one.name === unit.name), course = labels ? undefined : courseOf(unit);
  const observed = { name: "observed", x: own.x, y: own.y[place], colour: 0, steps: labels !== null, points: own.x.length <= 40 };
  const series = course && !course.seen && place === 0 ? withFit(observed, course) : [observed];
  const only = (values) => values.filter((_, row) => course.outliers.sensor[row] === columns[place]);
  if (course?.outliers.sensor.includes(columns[place])) {
    series.push({ name: "outlier", x: only(course.outliers.x), y: only(course.outliers.y), colour: 3, line: false, points: true, crossed: true });
  }
  const marks = own.x.at(-1) > unit.time ? [{ x: unit.time, name: "predicted here" }] : [];
  return { title: `Readings: ${columns[place]}`, ...overTime, labels, marks, series };
}

function preparedChart(course) {
  const observed = { name: "observed", ...course.seen, colour: 0, points: course.seen.x.length <= 40 };
  return { title: `As the model sees it: ${course.name}`, ...overTime, series: withFit(observed, course) };
}

function distributionChart(unit) {
  const { x, y, step } = unit.law, gap = x[1] - x[0] || 1;
  const marks = [{ x: unit.mean, name: "expected" }, { x: unit.truth, name: "true" }].filter((mark) => mark.x !== null);
  const common = { x: `Remaining life, ${data.words}`, marks, startsAtZero: true };
  if (document.querySelector("[name=law]:checked").value === "distribution") {
    const series = { x, y: y.map((probability) => 100 * probability), colour: 0, steps: x.length < 50 };
    return { title: "Chance of failure by then, %", ...common, series: [series] };
  }
  const density = y.map((probability, place) => (100 * ((y[place + 1] ?? probability) - probability)) / gap);
  const series = { x: x.map((time) => time + step / 2), y: density, colour: 0, steps: true, filled: true };
  return { title: "Density of the remaining life, %", ...common, series: [series] };
}

function historyChart({ history: { x, mean, q05, q95, truth } }) {
  const series = [
    { name: "90% range", x, y: q05, high: q95, colour: 0 },
    { name: "expected", x, y: mean, colour: 0 },
    ...(truth ? [{ name: "true", x, y: truth, colour: 6, dashed: true }] : []),
  ];
  return { title: `Remaining life at each time, ${data.words}`, ...overTime, startsAtZero: true, series };
}

function showUnit(unit = shownUnit) {
  shownUnit = unit;
  byId("unit-name").textContent = `Unit ${unit.name}`;
  const course = courseOf(unit);
  const further = [course?.seen && preparedChart(course), unit.history.x.length > 1 && historyChart(unit)];
  showCharts(byId("unit"), [readingsChart(unit), distributionChart(unit), ...further.filter(Boolean)]);
}

const fleets = [...document.querySelectorAll(".fleet")].map((holder, place) => {
  const rows = [...holder.querySelector("tbody").rows], units = data.fleets[place];
  return { holder, rows, units, pick: onPick(rows, "aria-selected", (row) => showUnit(units[row.dataset.pick])) };
});

function showFleet(place) {
  for (const fleet of fleets) fleet.holder.hidden = fleet !== fleets[place];
  const { rows, units, pick } = fleets[place];
  pick(rows[Math.max(units.findIndex((unit) => unit.name === shownUnit?.name), 0)]);
}

if (fleets.length) {
  for (const name of data.readings.columns) add(byId("sensor"), "option", {}, name);
  byId("sensor").parentElement.hidden = data.readings.columns.length < 2;
  for (const control of document.querySelectorAll("#sensor, [name=law]")) control.addEventListener("change", () => showUnit());
  showFleet(0);
}
if (byId("models")) {
  const rows = [...byId("models").tBodies[0].rows];
  onPick(rows, "aria-selected", (row) => {
    byId("model-name").textContent = row.cells[0].textContent;
    showFleet(Number(row.dataset.pick));
  })(rows[0]);
}
