// A dataset's units over time, before there is a result for the service to draw.

import { pathOf, send } from "./api.js";
import { html, useEffect, useRef } from "./preact.js";
import { count, number } from "./ui.js";

// Beyond this, a browser would take too long to fetch and draw the table.
const MAX_CELLS = 5_000_000;

export function Preview({ rows, series, treated }) {
  const canvas = useRef();
  const isDrawn = series?.periods.length > 1;
  useEffect(() => {
    if (!isDrawn) return undefined;
    const observer = new ResizeObserver(([{ target }]) => draw(target, series, treated ?? {}));
    observer.observe(canvas.current);
    return () => observer.disconnect();
  }, [series, treated]);
  const excuse = rows.data === null ? "The table is too large to chart here." : series ? "These roles give no plain numbers over time to chart. The study may still run." : "Loading the chart…";
  const units = series?.units.size === 1 ? "One series" : `${count(series?.units.size ?? 0)} units`;
  return html`<figure>
    ${isDrawn && html`<canvas ref=${canvas} role="img" aria-label="The units over time" />`}
    <figcaption>${rows.error ?? (isDrawn ? `${units} over ${count(series.periods.length)} periods, before any shaping.${treated ? " Treated units are orange." : ""}` : excuse)}</figcaption>
  </figure>`;
}

// The rows, with the header first; null for a table that is too large.
export async function loadRows(dataset) {
  if (dataset.rows * dataset.columns.length > MAX_CELLS) return null;
  const text = await (await send(`${pathOf("datasets", dataset.name)}/data.csv?version=${dataset.version}`)).text();
  const rows = [[]];
  for (const [, quoted, bare, end] of text.trimEnd().matchAll(/(?:"((?:[^"]+|"")*)"|([^,\r\n]*))(,|\r?\n|$)/g)) {
    // The download puts an apostrophe before text that a spreadsheet would run.
    rows.at(-1).push((bare ?? quoted.replaceAll('""', '"')).replace(/(^|;)'(?=[\s"]*[-=+@])/g, "$1"));
    if (!end) break;
    if (end !== ",") rows.push([]);
  }
  return rows;
}

// Each unit's values by period, and the periods in order.
export function seriesOf([header, ...rows], { layout, unit, time, outcome }) {
  const [unitAt, timeAt, outcomeAt] = [unit, time, outcome].map((name) => header.indexOf(name));
  const units = new Map();
  const periods = new Set();
  const add = (name, period, text) => {
    if (!units.has(name)) units.set(name, new Map());
    if (text && Number.isFinite(Number(text))) {
      units.get(name).set(period, Number(text));
      periods.add(period);
    }
  };
  for (const row of rows) {
    if (layout !== "wide") {
      add(unitAt >= 0 ? row[unitAt] : outcome, row[timeAt], timeAt >= 0 && row[outcomeAt]);
    } else if (unitAt >= 0) header.forEach((name, at) => at !== unitAt && /\d/.test(name) && add(row[unitAt], name, row[at]));
    else if (timeAt >= 0) header.forEach((name, at) => at !== timeAt && add(name, row[timeAt], row[at]));
  }
  const order = [Number, (text) => (/^\d{4}-\d\d/.test(text) ? Date.parse(text) : NaN)].find((read) => [...periods].every((each) => !Number.isNaN(read(each))));
  return { units, periods: order ? [...periods].sort((a, b) => order(a) - order(b)) : [...periods] };
}

function draw(canvas, { units, periods }, treated) {
  const [width, height, left, bottom] = [canvas.clientWidth, canvas.clientHeight, 64, 22];
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  let [low, high] = [Infinity, -Infinity];
  for (const values of units.values()) for (const value of values.values()) [low, high] = [Math.min(low, value), Math.max(high, value)];
  const x = (place) => left + ((width - left - 2) * place) / (periods.length - 1);
  const y = (value) => 8 + ((height - bottom - 8) * (high - value)) / (high - low || 1);
  const line = (values) => {
    pen.beginPath();
    periods.forEach((period, place) => values?.has(period) && pen.lineTo(x(place), y(values.get(period))));
    pen.stroke();
  };
  Object.assign(pen, { strokeStyle: "#5a6573", globalAlpha: Math.max(0.04, Math.min(0.5, 12 / units.size)) });
  units.forEach(line);
  Object.assign(pen, { strokeStyle: "#c9561b", fillStyle: "#c9561b", globalAlpha: 1, lineWidth: 2 });
  for (const [unit, start] of Object.entries(treated)) {
    line(units.get(unit));
    if (periods.includes(`${start}`)) pen.fillRect(x(periods.indexOf(`${start}`)), 0, 1, height - bottom);
  }
  Object.assign(pen, { fillStyle: "#5a6573", font: "12px system-ui, sans-serif", textAlign: "left" });
  pen.fillText(periods[0], left, height - 4);
  pen.textAlign = "right";
  pen.fillText(periods.at(-1), width, height - 4);
  for (const value of [low, (low + high) / 2, high]) pen.fillText(number(value), left - 6, y(value) + 4, left - 6);
}
