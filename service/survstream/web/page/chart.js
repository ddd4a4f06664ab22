// Curves with bands. Plotly reads its text as markup, so a name from the configuration is escaped.
const INK = "#566373";
const BLUE = { line: "#0b5cad", fill: "#a9c6e3", veil: "rgba(11, 92, 173, .2)", dash: "solid" };
const ORANGE = { line: "#b4500a", veil: "rgba(214, 110, 30, .2)", dash: "dash" };
export const asText = (name) => name.replace(/[&<>]/g, (mark) => `&#${mark.charCodeAt(0)};`);

export function ribbons(along, lower, upper, colour) {
  const runs = [];
  along.forEach((_, k) => {
    if (lower[k] === null) return;
    if (k === 0 || lower[k - 1] === null) runs.push([]);
    runs.at(-1).push(k);
  });
  return runs.map((run) => {
    const back = [...run].reverse();
    return {
      x: [...run, ...back].map((k) => along[k]),
      y: [...run.map((k) => lower[k]), ...back.map((k) => upper[k])],
      fill: "toself", fillcolor: colour, mode: "none", hoverinfo: "skip",
    };
  });
}

function line(x, y, [lower, upper], xFormat) {
  return {
    x, y, mode: x.length > 1 ? "lines" : "markers", line: { color: BLUE.line, width: 2.2 },
    customdata: x.map((_, k) => [lower[k], upper[k]]),
    hovertemplate: `%{x:${xFormat}}: %{y:.3~r} (%{customdata[0]:.3~r} to %{customdata[1]:.3~r})<extra></extra>`,
  };
}

export function plot(node, traces, xaxis, yaxis, options = {}) {
  const { shapes = [], annotations = [], neutral, values = [], hovermode = "x", margin } = options;
  if (neutral !== undefined && values.some((value) => value !== null)) {
    annotations.push({
      text: "no effect", showarrow: false, xref: "paper", x: 1, xanchor: "right", y: neutral,
      yanchor: values.some((value) => value > neutral) ? "bottom" : "top", font: { size: 11 },
    });
    shapes.push({
      type: "line", xref: "paper", x0: 0, x1: 1, y0: neutral, y1: neutral,
      line: { color: INK, width: 1, dash: "dot" },
    });
  }
  const axis = ({ title, ...rest }) => ({
    fixedrange: true, gridcolor: "#eef1f5", zeroline: false, automargin: true, ...rest,
    title: { text: title, font: { size: 12 }, standoff: 9 },
  });
  node.hidden = false;
  Plotly.react(node, traces, {
    margin: { l: 52, r: 16, t: 10, b: 44, ...margin }, showlegend: false, hovermode, shapes, annotations,
    font: { family: getComputedStyle(node).fontFamily, size: 12, color: INK },
    xaxis: axis(xaxis), yaxis: axis(yaxis),
  }, { displayModeBar: false, responsive: true });
}

export function clear(node) {
  Plotly.purge(node);
  node.hidden = true;
}

export function drawCurve(node, { taus, values, pointwise, band, blanks = [], neutral, title }) {
  const half = taus[0] / 2;
  const shapes = blanks.map((blank) => ({
    type: "rect", x0: blank.tau_from - half, x1: blank.tau_to + half, yref: "paper", y0: 0, y1: 1,
    fillcolor: "#ebe6dc", line: { width: 0 }, layer: "below",
  }));
  const traces = [
    ...(band ? ribbons(taus, ...band, "#dbe7f3") : []),
    ...ribbons(taus, ...pointwise, BLUE.fill),
    line(taus, values, pointwise, ".1~%"),
  ];
  const xaxis = { range: [0, taus.at(-1)], tickformat: ".1~%", title: "Share of cases that have had the event (τ)" };
  const yaxis = { showticklabels: values.some((value) => value !== null), title };
  plot(node, traces, xaxis, yaxis, { shapes, neutral, values });
}

export function drawSpline(node, { x, values, pointwise, name, neutral, title }) {
  const traces = [...ribbons(x, ...pointwise, BLUE.fill), line(x, values, pointwise, ".3~r")];
  plot(node, traces, { title: asText(name), range: [x[0], x.at(-1)] }, { title }, { neutral, values });
}

// The quantile at τ is the time by which survival has fallen to 1 - τ, so its limits lie sideways.
export function drawSurvival(node, predictions, title, net) {
  let longest = 0;
  const traces = predictions.flatMap((one, i) => {
    if (!one?.time.some((time) => time !== null)) return [];
    const colour = [BLUE, ORANGE][i], surviving = one.taus.map((tau) => 1 - tau);
    longest = Math.max(longest, ...one.time);
    return [
      ...ribbons(surviving, one.lower, one.upper, colour.veil).map((band) => ({ ...band, x: band.y, y: band.x })),
      {
        x: [0, ...one.time], y: [1, ...surviving], mode: "lines",
        line: { color: colour.line, width: 2.2, dash: colour.dash },
        hovertemplate: "%{y:.0%} at %{x:.3~r}<extra></extra>",
      },
    ];
  });
  if (!traces.length) return clear(node);
  const yaxis = { range: [0, 1.02], tickformat: ".0%", title: net ? "Net survival" : "Share without the event" };
  plot(node, traces, { range: [0, 1.1 * longest], title }, yaxis, { hovermode: "closest" });
}

export function drawHistory(node, moments) {
  if (!moments.length) return clear(node);
  const x = moments.map((one) => one.sequence);
  const [values, ...limits] = [0, -1.96, 1.96].map((z) => moments.map((one) => Math.exp(one.average + z * one.se)));
  const traces = [...ribbons(x, ...limits, BLUE.fill), { ...line(x, values, limits, "d"), mode: "lines+markers" }];
  const xaxis = { title: "Estimate number", tickformat: "d", dtick: Math.ceil(x.length / 6) };
  plot(node, traces, xaxis, { title: "Average time ratio" });
}
