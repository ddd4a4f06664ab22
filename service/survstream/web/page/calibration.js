// The model's survival over the observed curves, for the groups of one covariate at a time.
import { COLOURS, drawCurves } from "./curves.js";
import { $, coalesced, element, say } from "./dom.js";
import { source } from "./source.js";
import * as words from "./words.js";

let status, stratum, estimate, calibration;

const points = (x) => `${x < 0 ? "−" : "+"}${Math.abs(100 * x).toFixed(1)}`;

function age({ n_records, changes, made_at }) {
  const made = made_at ? ` on ${new Date(made_at).toLocaleString()}` : "";
  const since = changes ? `${words.count(changes)} rows have come or gone since.` : "Nothing has changed since.";
  return `Compared at the exact fit of ${words.count(n_records)} cases${made}. ${source.isLive ? since : ""}`;
}

function gapRow({ label, n_cases, gap }, colour) {
  const title = element("th", { scope: "row" }, label);
  title.style.color = colour ?? "";
  const found = gap
    ? [element("strong", {}, points(gap.size)), ` (${points(gap.lower)} to ${points(gap.upper)}) at ${words.when(gap.time, status.time_unit)}`]
    : ["No time to compare at"];
  return element("tr", { className: gap?.is_large ? "large" : "" }, title, element("td", {}, words.count(n_cases)), element("td", {}, ...found));
}

function draw() {
  const { covariates } = calibration, select = $("calibration-by");
  const isLarge = (one) => one.groups.some(({ gap }) => gap?.is_large);
  if (select.options.length !== covariates.length) {
    select.replaceChildren(...covariates.map(({ covariate }, i) => new Option(covariate || "All cases", i)));
  }
  select.value = select.dataset.chosen ?? covariates.indexOf(covariates.findLast(isLarge) ?? covariates[1] ?? covariates[0]);
  const { groups, blank } = covariates[select.value], drawn = groups.slice(0, COLOURS.length);
  // Long follow-up would squeeze the part that has both curves.
  const end = 1.3 * Math.max(...drawn.flatMap(({ times, model }) => times.filter((_, k) => model[k] !== null))) || Infinity;
  const curves = drawn.flatMap((group, i) => {
    const [times, observed, model, lower, upper, n_at_risk] = ["times", "observed", "model", "lower", "upper", "n_at_risk"]
      .map((name) => group[name].filter((_, k) => group.times[k] <= end));
    return [
      { name: group.label, times, estimate: observed, lower, upper, n_at_risk, colour: COLOURS[i] },
      { name: `${group.label}, model`, times, estimate: model, colour: COLOURS[i], dash: "dash" },
    ];
  });
  const title = estimate.net ? "Net survival" : "Survival";
  drawCurves($("calibration-chart"), curves, { timeTitle: words.timeTitle(status.time_unit, estimate.landmark), title, year: status.five_years / 5 });
  const headings = ["Cases", "Largest gap, in points (95% interval)"].map((text) => element("th", { scope: "col" }, text));
  $("calibration-table").hidden = !groups.length;
  $("calibration-table").replaceChildren(element("tr", {}, element("td"), ...headings), ...groups.map((group, i) => gapRow(group, COLOURS[i])));
  say($("calibration-notes"), [
    blank ? `Not shown: ${blank}.` : "Solid lines are observed, with 95% bands. Dashed lines are the model, averaged over the same cases, as far as its quantiles reach.",
    groups.length > drawn.length && `The first ${drawn.length} groups are drawn.`,
    age(calibration),
  ].filter(Boolean).join(" "));
}

const refresh = coalesced(async () => {
  const asked = stratum, answer = await source.calibration(asked);
  if (answer.error || asked !== stratum) return;
  calibration = answer;
  $("calibration-figures").hidden = $("calibration-by").parentNode.hidden = Boolean(answer.blank);
  $("calibration-finding").className = answer.n_large ? "large" : "";
  say($("calibration-finding"), answer.blank ? `There is no comparison: ${answer.blank}.` : words.sentence(answer.finding));
  $("calibration").hidden = false;
  if (!answer.blank) draw();
});

export function showCalibration(facts, name, next) {
  if (name !== stratum) $("calibration").hidden = true;  // nothing of another stratum may stand here
  [status, stratum, estimate] = [facts, name, next];
  return refresh();
}

$("calibration-by").addEventListener("change", ({ target }) => {
  target.dataset.chosen = target.value;
  draw();
});
