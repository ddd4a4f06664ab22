// Survival as it was observed, with no regression: curves by group, and the table at fixed times.
import { COLOURS, drawCurves } from "./curves.js";
import { $, element, say } from "./dom.js";
import { source } from "./source.js";
import * as words from "./words.js";

const MEASURES = { observed: "Observed survival", net: "Net survival", net_standardised: "Net survival, standardised for age", incidence: "Cumulative incidence" };
const MEANINGS = {
  observed: "Observed survival counts every event, and assumes no model.",
  net: "Net survival is what survival would be if the population's other deaths did not occur. It can rise, and pass 100%.",
  net_standardised: "Age-standardised net survival gives every group the same mix of ages, so that groups can be compared.",
  incidence: "Cumulative incidence is the share of cases that have had an event of this cause.",
};
let status, lines, byStratum, landmark;

const measureName = ({ measure, cause }) => MEASURES[measure] + (cause ? ` of ${cause}` : "");
const grouping = (one) => Object.keys(one.group).join(" and ");
const nameOf = (one) => one.name ?? (Object.values(one.group).join(", ") || "All cases");
const distinct = (values) => [...new Set(values)];

// The choice stays while it is on offer.
function choose(select, values, usual, label = (value) => value) {
  if (JSON.stringify(values) !== JSON.stringify([...select.options].map((one) => one.value))) {
    select.replaceChildren(...values.map((value) => new Option(label(value), value)));
  }
  select.value = [select.dataset.chosen, usual].find((value) => values.includes(value)) ?? values[0];
  select.parentNode.hidden = values.length < 2;
  return select.value;
}

function drawTable(rows, colours) {
  const times = distinct(rows.map((row) => row.time)).sort((a, b) => a - b);
  const reasons = distinct(rows.map((row) => row.blank).filter(Boolean));
  const cell = (row) => {
    if (row?.estimate == null) return element("td", {}, row ? `[${reasons.indexOf(row.blank) + 1}]` : "–");  // a dash before the number would read as a minus
    const [main, limits] = words.limited(row, "estimate", words.share);
    return element("td", {}, element("b", {}, main), element("small", {}, limits.replaceAll("%", "")));
  };
  const heading = (text) => element("th", { scope: "col" }, text);
  $("observed-table").hidden = !rows.length;
  $("observed-table").replaceChildren(
    element("tr", {}, element("td"), heading("Cases"), ...times.map((time) => heading(words.timeName(time, status)))),
    ...distinct(rows.map(nameOf)).map((name) => {
      const own = rows.filter((row) => nameOf(row) === name), title = element("th", { scope: "row" }, name);
      title.style.color = colours.get(name) ?? "";
      const cases = element("td", {}, own[0].n_cases === null ? "–" : words.count(own[0].n_cases));
      return element("tr", {}, title, cases, ...times.map((time) => cell(own.find((row) => row.time === time))));
    }),
  );
  return reasons.map((reason, i) => `[${i + 1}] Not shown: ${reason}.`);
}

function draw() {
  const measure = choose($("observed-measure"), distinct(lines.map(measureName)), MEASURES.net);
  const measured = lines.filter((one) => measureName(one) === measure), groupings = distinct(measured.map(grouping));
  const by = choose($("observed-grouping"), groupings, groupings[1], (value) => value || "All cases");
  const own = measured.filter((one) => grouping(one) === by), all = own.filter((one) => one.times);
  const largest = all.filter((one) => one.times.length > 1).sort((a, b) => Math.max(...b.n_at_risk) - Math.max(...a.n_at_risk)).slice(0, COLOURS.length);
  const curves = all.filter((one) => largest.includes(one)).map((one, i) => ({ ...one, name: nameOf(one), colour: COLOURS[i] }));

  const subject = byStratum ? status.by.join(" and ") : by;
  say($("observed-title"), `${measure}${subject && `${measure.includes(",") ? "," : ""} by ${subject}`}`);
  const notes = drawTable(own.filter((one) => !one.times), new Map(curves.map((one) => [one.name, one.colour])));
  drawCurves($("observed-chart"), curves, { timeTitle: words.timeTitle(status.time_unit, landmark), title: measure, year: status.five_years / 5 });
  const absent = all.filter((one) => one.times.length < 2);
  say($("observed-notes"), [
    MEANINGS[own[0].measure], "Bands and ranges are 95% intervals.", ...notes,
    all.length - absent.length > curves.length && `The ${curves.length} largest groups are drawn.`,
    ...absent.filter((one) => !notes.some((note) => note.includes(one.blank))).map((one) => `No curve for ${nameOf(one)}: ${one.blank}.`),
  ].filter(Boolean).join(" "));
}

function show(facts, next, isOfStrata, from, stratum) {
  [status, lines, byStratum, landmark] = [facts, next, isOfStrata, from];
  $("observed").hidden = !lines.length;
  if (!lines.length) return;
  $("observed-csv").href = source.tables(stratum);
  $("observed-csv").hidden = lines.every((one) => one.times);
  draw();
}

const linesOf = ({ curves, tables }) => [...curves ?? [], ...tables ?? []];

export function showObserved(facts, stratum, estimate) {
  if ($("observed").parentNode !== $("results")) $("warnings").after($("observed"));
  show(facts, linesOf(estimate), false, estimate.landmark, stratum);
}

export function showObservedByStratum(facts, strata) {
  if ($("observed").parentNode === $("results")) $("overview").before($("observed"));
  show(facts, strata.flatMap((row) => linesOf(row).map((one) => ({ ...one, name: row.name }))), true, facts.landmark, null);
}

export function hideObserved() {
  $("observed").hidden = true;
}

addEventListener("resize", () => $("observed").offsetParent && draw());
for (const id of ["observed-measure", "observed-grouping"]) {
  $(id).addEventListener("change", ({ target }) => {
    target.dataset.chosen = target.value;
    draw();
  });
}
