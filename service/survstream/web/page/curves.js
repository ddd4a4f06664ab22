// Survival curves with their bands, and the numbers at risk under the time axis.
import { asText, clear, plot, ribbons } from "./chart.js";

// Okabe and Ito's colours, darkened where they would fade on white.
export const COLOURS = ["#0b5cad", "#c4560a", "#00805f", "#a8497f", "#8a6d00", "#2e8fc0", "#5d3fa3", "#444c56"];
const LINE = 16;  // the height of a row of numbers, in pixels
const PLOT = 290;

// Up to `most` of the curves' own times, evenly spaced if they allow it, and whole years if they can be.
function tickTimes(times, most, year) {
  const end = times.at(-1), has = (x) => times.find((time) => Math.abs(time - x) <= 1e-4 * end);
  const years = year ? [1, 2, 3, 4, 5, 10].map((count) => count * year) : [];
  for (const step of [...years, ...times].filter((time) => time > 0 && end / time < most)) {
    const ticks = Array.from({ length: Math.floor(end / step + 1e-3) + 1 }, (_, k) => has(k * step));
    if (ticks.length > 2 && !ticks.includes(undefined)) return ticks;
  }
  return times.reduce((ticks, time) => (time - ticks.at(-1) >= end / (most - 1) ? [...ticks, time] : ticks), [0]);
}

// Each curve is { name, times, estimate }, and may have lower and upper, n_at_risk, colour and dash.
export function drawCurves(node, given, { timeTitle, title, year }) {
  const curves = given.map((curve, i) => ({ colour: COLOURS[i % COLOURS.length], ...curve })).filter((curve) => curve.times.length > 1);
  if (!curves.length) return clear(node);
  node.hidden = false;
  const counted = curves.filter((curve) => curve.n_at_risk);
  const longest = (counted.length ? counted : curves).reduce((a, b) => (b.times.at(-1) > a.times.at(-1) ? b : a));
  const isNarrow = node.clientWidth < 520, ticks = tickTimes(longest.times, isNarrow ? 4 : 11, year);
  const traces = [
    ...curves.flatMap(({ times, lower, upper, colour }) => (lower ? ribbons(times, lower, upper, `${colour}2e`) : [])),
    ...curves.map(({ name, times, estimate, lower, upper, colour, dash }) => ({
      x: times, y: estimate, mode: "lines", line: { color: colour, width: 2, dash }, name: asText(name),
      customdata: lower && times.map((_, k) => [lower[k], upper[k]]),
      hovertemplate: `%{y:.1%}${lower ? " (%{customdata[0]:.1%} to %{customdata[1]:.1%})" : ""} at %{x:.4~r}`,
    })),
  ];

  const under = (row, text, color, place) => ({
    text, showarrow: false, yref: "paper", y: 0, yanchor: "top", yshift: -44 - LINE * row, font: { size: 11.5, color }, ...place,
  });
  const left = { xref: "paper", x: 0, xanchor: "right", xshift: -24 }, room = isNarrow ? 10 : 22;
  const names = counted.map(({ name }) => (name.length > room ? `${name.slice(0, room - 1)}…` : name));
  const annotations = counted.flatMap(({ times, n_at_risk, colour }, row) => [
    under(row + 1, asText(names[row]), colour, left),
    ...ticks.filter((x) => times.includes(x)).map((x) => under(row + 1, n_at_risk[times.indexOf(x)].toLocaleString("en"), colour, { x })),
  ]);
  if (counted.length) annotations.push(under(0, "<b>At risk</b>", undefined, left));

  const margin = { l: 34 + 6.6 * Math.max(7, ...names.map((name) => name.length)), r: 22, t: 10, b: 48 + LINE * (counted.length + 1) };
  const size = `${node.clientWidth} ${PLOT + margin.b}`;
  if (node.dataset.size !== size) Plotly.purge(node);  // which would keep its earlier size
  node.dataset.size = size;
  node.style.height = `${PLOT + margin.b}px`;
  const top = Math.max(1, ...curves.flatMap((curve) => curve.estimate));
  const xaxis = { title: timeTitle, range: [0, longest.times.at(-1)], tickvals: ticks, tickformat: ".4~r", automargin: false };
  plot(node, traces, xaxis, { title, range: [0, top + 0.02], tickformat: ".0%" }, { hovermode: "closest", annotations, margin });
}
