// Curves with bands. Plotly reads its text as markup, so no name from the configuration goes in.
const INK = "#566373";

function ribbons(taus, lower, upper, colour) {
  const runs = [];
  taus.forEach((tau, k) => {
    if (lower[k] === null) return;
    if (k === 0 || lower[k - 1] === null) runs.push([]);
    runs.at(-1).push(k);
  });
  return runs.map((run) => {
    const back = [...run].reverse();
    return {
      x: [...run, ...back].map((k) => taus[k]),
      y: [...run.map((k) => lower[k]), ...back.map((k) => upper[k])],
      fill: "toself", fillcolor: colour, mode: "none", hoverinfo: "skip",
    };
  });
}

export function drawCurve(node, { taus, values, pointwise, band, blanks = [], neutral, title }) {
  const half = taus[0] / 2;
  const shapes = blanks.map((blank) => ({
    type: "rect", x0: blank.tau_from - half, x1: blank.tau_to + half, yref: "paper", y0: 0, y1: 1,
    fillcolor: "#ebe6dc", line: { width: 0 }, layer: "below",
  }));
  const annotations = [];
  if (neutral !== undefined) {
    annotations.push({
      text: "no effect", showarrow: false, xref: "paper", x: 1, xanchor: "right", y: neutral,
      yanchor: values.some((value) => value > neutral) ? "bottom" : "top", font: { size: 11 },
    });
    shapes.push({
      type: "line", xref: "paper", x0: 0, x1: 1, y0: neutral, y1: neutral,
      line: { color: INK, width: 1, dash: "dot" },
    });
  }
  const curve = {
    x: taus, y: values, mode: taus.length > 1 ? "lines" : "markers",
    line: { color: "#0b5cad", width: 2.2 },
    customdata: taus.map((_, k) => [pointwise[0][k], pointwise[1][k]]),
    hovertemplate:
      "%{x:.1~%}: %{y:.3~r} (%{customdata[0]:.3~r} to %{customdata[1]:.3~r})<extra></extra>",
  };
  const axis = { fixedrange: true, gridcolor: "#eef1f5", zeroline: false, automargin: true };
  const traces = [
    ...(band ? ribbons(taus, ...band, "#dbe7f3") : []),
    ...ribbons(taus, ...pointwise, "#a9c6e3"),
    curve,
  ];
  Plotly.react(node, traces, {
    margin: { l: 52, r: 16, t: 10, b: 44 }, showlegend: false, hovermode: "x",
    shapes, annotations,
    font: { family: getComputedStyle(node).fontFamily, size: 12, color: INK },
    xaxis: {
      ...axis, range: [0, taus.at(-1)], tickformat: ".1~%",
      title: { text: "Share of cases that have had the event (τ)", font: { size: 12 }, standoff: 8 },
    },
    yaxis: {
      ...axis, showticklabels: values.some((value) => value !== null),
      title: { text: title, font: { size: 12 }, standoff: 10 },
    },
  }, { displayModeBar: false, responsive: true });
}
