// Listens to the service and keeps the page in step. Names and labels are only ever set as text.
import { drawCurve } from "./chart.js";
import * as words from "./words.js";

const RETRY_MS = 1000;
const $ = (id) => document.getElementById(id);
let overview = null;
let estimate = null;
let latestRequest = 0;

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

async function get(path) {
  const reply = await fetch(path, { signal: AbortSignal.timeout(5000) });
  return { ok: reply.ok, body: await reply.json() };
}

const timeTitle = () => (overview.time_unit ? `Time (${overview.time_unit})` : "Time");

function drawPanel(panel, j) {
  const asRatio = $("scale").value === "ratio";
  const column = (name) => estimate[name].map((row) =>
    (row[j] === null || !asRatio ? row[j] : Math.exp(row[j])));
  const term = estimate.terms[j];
  const blanks = estimate.blanks.filter((blank) => blank.term === term);
  const effect = estimate.effects?.find((one) => one.term === term);
  const lines = j === 0
    ? ["Survival time for the reference profile.", overview.reference]
    : effect ? words.findings(effect) : [];
  panel.querySelector("h3").textContent = estimate.descriptions[j];
  panel.querySelector(".findings").replaceChildren(
    ...lines.map((line) => element("p", {}, line)),
    ...blanks.map((blank) => element("p", { className: "gap" }, words.gap(blank))),
  );
  const titles = asRatio ? [timeTitle(), "Time ratio"] : ["Log time", "Effect on log time"];
  drawCurve(panel.querySelector(".chart"), {
    taus: estimate.taus,
    values: column("beta"),
    pointwise: [column("lower"), column("upper")],
    band: estimate.band_lower && [column("band_lower"), column("band_upper")],
    blanks,
    neutral: j === 0 ? undefined : Number(asRatio),
    title: titles[Math.min(j, 1)],
  });
}

function drawEstimate() {
  $("waiting").hidden = Boolean(estimate);
  $("results").hidden = !estimate;
  if (!estimate) return;
  const panels = $("panels"), count = estimate.terms.length;
  if (panels.children.length !== count) {
    panels.replaceChildren(...estimate.terms.map(() => $("panel").content.cloneNode(true)));
  }
  // The effects come first, and the baseline last.
  [...panels.children].forEach((panel, i) => drawPanel(panel, (i + 1) % count));
  $("band-key").hidden = !estimate.band_lower;
  $("footnote").textContent = [
    `Estimate ${words.count(estimate.sequence)} by the ${estimate.method} method, ` +
      `${new Date(estimate.created_at).toLocaleString()}.`,
    ...estimate.unavailable.map((note) => `Not available: ${note}.`),
  ].join(" ");
  drawPrediction();
}

function buildForm() {
  const [preset = {}] = Object.values(overview.profiles);
  const fields = overview.covariates.map(({ name, levels, example }) => {
    const control = levels
      ? element("select", {}, ...levels.map((level) => new Option(level, level)))
      : element("input", { required: true, value: example ?? "" });
    if (name in preset && (!levels || levels.includes(String(preset[name])))) control.value = preset[name];
    control.dataset.name = name;
    return element("label", {}, name, control);
  });
  $("profile").replaceChildren(...fields, element("button", {}, "Draw"));
}

async function drawPrediction() {
  const controls = [...$("profile").querySelectorAll("[data-name]")];
  const request = ++latestRequest;
  const say = (text, className = "") => Object.assign($("predicted"), { textContent: text, className });
  if (controls.some((control) => control.value === "")) {
    return say("Fill in the profile to see its predicted survival times.");
  }
  const query = new URLSearchParams(controls.map((control) => [control.dataset.name, control.value]));
  const { ok, body } = await get(`api/predict?${query}`)
    .catch(() => ({ body: { error: "The service did not answer." } }));
  if (request !== latestRequest) return;
  if (!ok) {
    Plotly.purge($("prediction-chart"));
    return say(body.error, "error");
  }
  say(words.predicted(body, overview.time_unit));
  drawCurve($("prediction-chart"), {
    taus: body.taus, values: body.time, pointwise: [body.lower, body.upper], title: timeTitle(),
  });
}

function showConnection(state, label, notices) {
  $("connection").dataset.state = state;
  $("connection").textContent = label;
  $("notice").textContent = notices.join("\n");
  $("notice").hidden = !notices.length;
  document.body.classList.toggle("stale", state === "lost");
}

function showOverview() {
  $("model").textContent = overview.model;
  document.title = `${overview.model} · survstream`;
  const figures = {
    cases: estimate?.n_records, events: estimate?.n_events, lag: overview.lag,
    "left-out": overview.counts.left_out, rejected: overview.counts.rejected,
  };
  for (const [id, value] of Object.entries(figures)) $(id).textContent = words.count(value);
  const drifting = Boolean(estimate?.drift?.alarm), blocked = overview.obstacles.length > 0;
  Object.assign($("drift"), { textContent: words.drift(estimate), className: drifting ? "alarm" : "" });
  const notices = overview.obstacles.map((obstacle) => `New records are not being counted: ${obstacle}.`);
  if (drifting) notices.push("The latest cases do not follow the curves below, which mix them with the earlier ones.");
  showConnection(blocked || !estimate ? "waiting" : "live", blocked ? "Not ready" : estimate ? "Live" : "Waiting", notices);
}

function listen() {
  const events = new EventSource("api/events");
  events.addEventListener("status", ({ data }) => {
    const next = JSON.parse(data);
    const newModel = JSON.stringify(next.covariates) !== JSON.stringify(overview?.covariates);
    overview = next;
    if (newModel) buildForm();
    if (!next.sequence) {
      estimate = null;
      drawEstimate();
    }
    showOverview();
  });
  events.addEventListener("estimate", ({ data }) => {
    estimate = JSON.parse(data);
    drawEstimate();
    showOverview();
  });
  events.addEventListener("error", () => {
    events.close();  // by itself it gives up after any status but 200
    showConnection("lost", "Disconnected", ["The service does not answer, so this may be out of date. Trying again."]);
    setTimeout(listen, RETRY_MS);
  });
}

$("scale").addEventListener("change", drawEstimate);
$("profile").addEventListener("change", drawPrediction);
$("profile").addEventListener("submit", (event) => {
  event.preventDefault();
  drawPrediction();
});
listen();
