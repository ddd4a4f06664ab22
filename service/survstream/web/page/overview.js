// The table of strata, with a forest plot in its last column.
import { $, coalesced, element, offer, say } from "./dom.js";
import { profileIn, suggest } from "./profiles.js";
import { source } from "./source.js";
import { showObservedByStratum } from "./tables.js";
import * as words from "./words.js";

const WIDEST = Math.log(8);  // one uncertain stratum must not squeeze the others
let status = null;
let answer = null;

export function buildOverview(facts) {
  offer($("forest-term"), facts.effects);
  $("overview").classList.toggle("no-effects", !facts.effects.length);
  Object.assign($("at"), { value: facts.times.at(-1) ?? "", disabled: !source.isLive });
  say($("at-label"), `${words.measure(facts)} at ${facts.time_unit ? `(${facts.time_unit})` : "time"}`);
  say($("by"), facts.by.join(" / "));
  say($("overview-title"), `By ${facts.by.join(" and ")}`);
  say($("median-title"), `Median ${words.measure(facts).toLowerCase()}${facts.time_unit ? ` (${facts.time_unit})` : ""}`);
}

function logAxis(effects) {
  const typical = effects.map((effect) => effect.se).sort((a, b) => a - b)[effects.length >> 1] ?? 0.1;
  const reach = (sign) => Math.max(0, ...effects.map(({ average, se }) =>
    sign * average + Math.min(1.96 * se, 8 * typical, WIDEST)));
  const [low, high] = [-reach(-1), reach(1)];
  const margin = 0.06 * (high - low) || 0.1;
  const place = (x) => Math.min(Math.max(100 * (x - low + margin) / (high - low + 2 * margin), 0), 100);
  const ticks = [1];
  for (const end of [low, high]) {
    // The roundest number in the outer half of each side.
    const near = [1, 2, 3, 4, 5, 6].map((digits) => Number(Math.exp(0.8 * end).toPrecision(digits)));
    const tick = near.find((x) => Math.abs(Math.log(x) / end - 0.78) <= 0.24);
    if (tick && Math.abs(place(Math.log(tick)) - place(0)) > 16) ticks.push(tick);
  }
  return { place, ticks };
}

function at(className, left, width, text = "") {
  const node = element("span", { className }, text);
  Object.assign(node.style, { left: `${left}%`, width: width === undefined ? "" : `${width}%` });
  return node;
}

function forest(effect, { place }) {
  const marks = [at("none", place(0))];
  if (effect) {
    const [low, high] = [-1.96, 1.96].map((z) => place(effect.average + z * effect.se));
    const cut = `${low === 0 ? " cut-low" : ""}${high === 100 ? " cut-high" : ""}`;
    marks.push(at(`interval${cut}`, low, high - low), at("point", place(effect.average)));
  }
  return element("td", { className: "effect forest" }, element("div", { ariaHidden: "true" }, ...marks));
}

function cell(label, [main, limits], className = "") {
  const node = element("td", { className }, main, ...(limits ? [" ", element("small", {}, `(${limits})`)] : []));
  node.dataset.label = label;
  return node;
}

function cells(row, axis) {
  if (row.withheld) {
    return [element("td", { colSpan: 6, className: "withheld" }, status.release ? "Withheld" : "No estimate yet")];
  }
  const effect = row.effects[$("forest-term").value];
  return [
    cell("Cases", [words.count(row.n_records)]),
    cell("Events", [words.count(row.n_events)]),
    cell($("survival-title").textContent, words.limited(row.survival, "probability", words.share)),
    cell($("median-title").textContent, words.limited(row.median, "time", words.figure)),
    cell("Time ratio", effect ? words.ratios(effect) : ["–"], "effect"),
    forest(effect, axis),
  ];
}

function draw() {
  const { strata } = answer, term = $("forest-term").value;
  if (!$("overview").hidden) showObservedByStratum(status, strata);
  const axis = logAxis(strata.map((row) => row.effects?.[term]).filter(Boolean));
  $("axis").replaceChildren(...axis.ticks.map((x) => at("tick", axis.place(Math.log(x)), undefined, x)));
  say($("survival-title"), words.survivalTitle(answer.at, status));
  // A row that stays keeps its link, and so the keyboard's focus.
  const body = $("rows"), names = new Set(strata.map((row) => row.name));
  for (const line of [...body.rows]) if (!names.has(line.dataset.name)) line.remove();
  strata.forEach((row, i) => {
    if (body.rows[i]?.dataset.name !== row.name) {
      const line = body.insertRow(i);
      line.dataset.name = row.name;
      line.append(element("th", { scope: "row" }, element("a", {}, row.name), element("small", {})));
    }
    const line = body.rows[i], [link, flags] = line.cells[0].children;
    if (row.withheld) link.removeAttribute("href");
    else link.href = `#${new URLSearchParams({ stratum: row.name })}`;
    say(flags, words.flags(row));
    while (line.cells.length > 1) line.deleteCell(1);
    line.append(...cells(row, axis));
  });
  say($("overview-notes"), words.overviewNotes(strata, status));
}

const refresh = coalesced(async () => {
  await suggest();
  const next = await source.overview(profileIn("profile"), $("at").value.trim() || null);
  say($("overview-problem"), next.error ?? "");
  // Figures for an earlier profile must not stand under a wrong one.
  const shown = next.error ? await source.overview(null, null) : next;
  if (shown.error) return;
  answer = shown;
  draw();
});

export function showOverview(next) {
  status = next;
  return refresh();
}

$("at").addEventListener("change", refresh);
$("forest-term").addEventListener("change", () => answer && draw());
