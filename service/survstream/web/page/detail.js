// One estimate: its predictions, its curves, and how far it can be trusted.
import { showCalibration } from "./calibration.js";
import { clear, drawCurve, drawHistory, drawSpline, drawSurvival } from "./chart.js";
import { $, coalesced, element, say } from "./dom.js";
import { profileIn, suggest } from "./profiles.js";
import { source } from "./source.js";
import { showObserved } from "./tables.js";
import * as words from "./words.js";

const FOLLOW_UP_MS = 5000;
let status, stratum, estimate;
const timeTitle = () => words.timeTitle(status.time_unit, estimate.landmark);
const paragraphs = (lines, className = "") => lines.map((line) => element("p", { className }, line));
const items = (lines) => lines.map((line) => element("li", {}, line));
const scaled = (x) => (x === null || $("scale").value === "log" ? x : Math.exp(x));
const effectScale = () => ($("scale").value === "log"
  ? { neutral: 0, title: "Effect on log time" } : { neutral: 1, title: "Time ratio" });

function checkItem({ text, grade = "", remedy }) {
  const [advice, ...lines] = remedy?.split("\n") ?? [];
  return element("li", { className: grade }, text, advice ? ` ${advice}` : "", ...lines.map((line) => element("code", {}, line)));
}

function describe(panel, title, lines, blanks) {
  const chart = panel.querySelector(".chart");
  panel.querySelector("h3").textContent = title;
  chart.ariaLabel = `Chart of ${title}`;
  panel.querySelector(".findings").replaceChildren(...paragraphs(lines), ...paragraphs(blanks.map(words.gap), "gap"));
  return chart;
}

function termPanel(panel, j) {
  // The intercept is a time, and so is cut where follow-up ends.
  const end = estimate.follow_up_end, isPast = (k) => j === 0 && end != null && Math.exp(estimate.beta[k][0] ?? -Infinity) > end;
  const column = (name) => estimate[name].map((row, k) => (isPast(k) ? null : scaled(row[j])));
  const term = estimate.terms[j];
  const blanks = estimate.blanks.filter((blank) => blank.term === term);
  const effect = estimate.effects?.find((one) => one.term === term);
  const lines = j === 0
    ? [`${words.measure(status)} time for the reference profile.`, status.reference]
    : effect ? words.findings(effect, status) : [];
  if (estimate.taus.some((_, k) => isPast(k))) lines.push(words.pastFollowUp(end, status.time_unit, status.net));
  drawCurve(describe(panel, estimate.descriptions[j], lines, blanks), {
    taus: estimate.taus,
    values: column("beta"),
    pointwise: [column("lower"), column("upper")],
    band: estimate.band_lower && [column("band_lower"), column("band_upper")],
    blanks,
    ...(j > 0 ? effectScale() : { title: $("scale").value === "log" ? "Log time" : timeTitle() }),
  });
}

function splinePanel(panel, spline) {
  const test = estimate.covariate_tests.find((one) => one.covariate === spline.covariate);
  const blanks = estimate.blanks.filter((blank) => blank.term === spline.terms[0]);
  const [values, ...pointwise] = ["effect", "lower", "upper"].map((name) => spline[name].map(scaled));
  const chart = describe(panel, spline.covariate, words.splineFindings(spline, test, status), blanks);
  drawSpline(chart, { x: spline.values, values, pointwise, name: spline.covariate, ...effectScale() });
}

function drawPanels() {
  const splines = estimate.splines ?? [];
  // The effects come first, and the baseline last.
  const painters = [...estimate.terms.keys()].slice(1).concat(0).flatMap((j) => {
    const spline = splines.find((one) => one.terms.includes(estimate.terms[j]));
    if (!spline) return [(panel) => termPanel(panel, j)];
    return spline.terms[0] === estimate.terms[j] ? [(panel) => splinePanel(panel, spline)] : [];
  });
  const panels = $("panels");
  if (panels.children.length !== painters.length) {
    panels.replaceChildren(...painters.map(() => $("panel").content.cloneNode(true)));
  }
  painters.forEach((paint, i) => paint(panels.children[i]));
}

export const drawPredictions = coalesced(async () => {
  if (!estimate) return;
  await suggest();
  const asked = stratum, times = [...status.times].sort((a, b) => a - b);
  const answers = await Promise.all(["profile", "other"].map((id) =>
    profileIn(id) && source.predict(asked, profileIn(id), times, estimate.created_at)));
  if (!estimate || asked !== stratum) return;
  ["predicted", "other-predicted"].forEach((id, i) => {
    const answer = answers[i];
    if (!answer) say($(id), "Fill in the profile to see its predicted survival.", "");
    else if (answer.error) say($(id), answer.error, "error");
    else say($(id), words.predicted(answer, status, estimate), "");
  });
  const curves = answers.map((answer) => (answer?.taus ? answer : null)), [first] = curves;
  drawSurvival($("survival-chart"), curves, timeTitle(), status.net);
  if (!first) return clear($("prediction-chart"));
  drawCurve($("prediction-chart"), {
    taus: first.taus, values: first.time, pointwise: [first.lower, first.upper], title: timeTitle(),
  });
});

const drawMovement = coalesced(async () => {
  if (!estimate || $("history").hidden) return;
  const asked = stratum, history = await source.history(asked), term = $("history-term").value;
  if (history.error || asked !== stratum) return;
  const moments = history.filter((one) => term in one.effects).map((one) => ({ ...one, ...one.effects[term] }));
  drawHistory($("history-chart"), moments);
  say($("movement"), words.movement(moments));
});

// While estimates pour in, every open page asking about each would slow the count.
const followUp = coalesced(async () => {
  await Promise.all([drawPredictions(), drawMovement(), estimate && showCalibration(status, stratum, estimate)]);
  await new Promise((resolve) => setTimeout(resolve, FOLLOW_UP_MS));
});

export function showEstimate(facts, name, next) {
  const isFirst = !estimate;
  [status, stratum, estimate] = [facts, name, next];
  if (!estimate) return;
  for (const node of document.querySelectorAll("[data-net]")) if (status.net) say(node, node.dataset.net);
  $("warnings").replaceChildren(...items(words.warnings(estimate)));
  showObserved(status, stratum, estimate);
  $("checks").replaceChildren(...words.checks(estimate).map(checkItem));
  say($("exactness"), words.exactness(estimate));
  say($("footnote"), words.footnote(estimate, status));
  $("band-key").hidden = !estimate.band_lower;
  $("history").hidden = !(source.isLive && estimate.effects && status.effects.length);
  for (const [id, href] of Object.entries(source.downloads(stratum))) $(id).href = href;
  drawPanels();
  if (!isFirst) return followUp();
  // Nothing of another stratum may stand here until the answers come.
  for (const id of ["predicted", "other-predicted", "movement"]) say($(id), "");
  for (const id of ["survival-chart", "prediction-chart", "history-chart"]) clear($(id));
  drawPredictions();
  drawMovement();
  showCalibration(status, stratum, estimate);
}

$("scale").addEventListener("change", drawPanels);
$("history-term").addEventListener("change", drawMovement);
