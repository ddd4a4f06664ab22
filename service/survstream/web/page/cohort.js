// What the model was given: in a report all that was read, and in a service what its sums tell.
import { $, coalesced, element, say } from "./dom.js";
import { source } from "./source.js";

const PAUSE_MS = 5000;
let shown = null;  // { stratum }, while the card is wanted

function table([headings, ...rows]) {
  const line = ([name, ...cells]) =>
    element("tr", {}, element("th", { scope: "row" }, name), ...cells.map((cell) => element("td", {}, cell)));
  const head = element("tr", {}, ...headings.map((text) => element("th", { scope: "col" }, text)));
  return element("div", { className: headings.length > 3 ? "wide" : "" }, element("table", {}, head, ...rows.map(line)));
}

async function draw() {
  const asked = shown, cohort = asked && await source.cohort(asked.stratum);
  if (!cohort || cohort.error || asked !== shown) return;
  const { sentences, tables, notes } = cohort.text;
  $("cohort").hidden = !sentences.length && !tables.length;
  $("cohort-warnings").replaceChildren(...(cohort.warnings ?? []).map((text) => element("li", {}, `Warning: ${text}.`)));
  say($("cohort-summary"), sentences.join(" "));
  $("cohort-tables").replaceChildren(...tables.map(table));
  say($("cohort-notes"), notes.join(" "));
}

// While estimates pour in, asking about each would slow the count.
const redraw = coalesced(async () => {
  await draw();
  await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
});

export function showCohort(stratum) {
  if (shown) return redraw();
  shown = { stratum };
  draw();
}

export function hideCohort() {
  shown = null;
  $("cohort").hidden = true;
}
