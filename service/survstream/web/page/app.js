// Chooses the view from the address, and keeps it in step with the service.
import { hideCohort, showCohort } from "./cohort.js";
import { drawPredictions, showEstimate } from "./detail.js";
import { $, offer, say } from "./dom.js";
import { buildOverview, showOverview } from "./overview.js";
import { buildForms, onProfileChange } from "./profiles.js";
import { source } from "./source.js";
import { hideObserved } from "./tables.js";
import * as words from "./words.js";

let status = null;
let stratum = null;
let estimate = null;
let stopListening = () => {};

const isOverview = () => status.by.length > 0 && stratum === null;
const shape = (facts) => JSON.stringify([facts?.covariates, facts?.effects, facts?.by]);

function showConnection(state, label, notices) {
  $("connection").dataset.state = state;
  say($("connection"), label);
  say($("notice"), notices.join("\n"));
  $("notice").hidden = !notices.length;
  document.body.classList.toggle("stale", state === "lost");
}

function showFrame() {
  const overview = isOverview(), isEmpty = overview ? !status.n_strata : !estimate;
  say($("model"), status.model);
  say($("stratum"), `${status.by.join(" / ")}: ${stratum}`);
  document.title = [stratum, status.model, "survstream"].filter(Boolean).join(" · ");
  document.body.dataset.view = overview ? "overview" : stratum === null ? "whole" : "stratum";
  const shown = { place: stratum !== null, waiting: isEmpty, overview: overview && !isEmpty, results: !overview && !isEmpty };
  for (const [id, isShown] of Object.entries(shown)) $(id).hidden = !isShown;
  if (isEmpty) hideObserved();
  if (isEmpty && source.isLive) hideCohort();
  const home = $(overview ? "overview-profile" : "detail-profile");
  if ($("profile").parentNode !== home) home.append($("profile"));
  const [title, text] = words.waiting(status, stratum);
  say($("waiting-title"), title);
  say($("waiting-text"), text);

  const counted = overview ? status : estimate;
  const figures = { cases: counted?.n_records, events: counted?.n_events, "left-out": status.counts.left_out, rejected: status.counts.rejected };
  for (const [id, value] of Object.entries(figures)) say($(id), words.count(value));
  if (!counted && status.release) for (const id of ["cases", "events"]) say($(id), "–");
  say($("lag"), `${status.release && status.lag ? "≤\u00a0" : ""}${words.count(status.lag)}`);
  say($("drift"), words.drift(estimate), estimate?.drift?.alarm ? "alarm" : "");

  const causes = status.obstacles.filter((obstacle) => obstacle !== "starting");
  if (!source.isLive) showConnection("report", "Report", []);
  else if (causes.length) showConnection("waiting", "Not ready", causes.map((one) => `New records are not being counted: ${one}.`));
  else if (status.obstacles.length) showConnection("waiting", "Starting", [`The service is starting: it is ${status.activity}.`]);
  else showConnection(isEmpty ? "waiting" : "live", isEmpty ? "Waiting" : "Live", []);
}

function onStatus(next) {
  const before = status;
  status = next;
  if (shape(next) !== shape(before)) {
    buildForms(next);
    buildOverview(next);
    offer($("history-term"), next.effects);
    return navigate();  // only now is it known what to listen for
  }
  if (!next.sequence && estimate) showEstimate(status, stratum, estimate = null);  // the state was reset
  showFrame();
  if (isOverview() && next.version !== before.version) showOverview(status);
}

function onEstimate(next) {
  estimate = next;
  showFrame();
  showEstimate(status, stratum, estimate);
  if (source.isLive) showCohort(stratum);
}

function onLost() {
  showConnection("lost", "Disconnected", ["The service does not answer, so this may be out of date. Trying again."]);
}

function listen() {
  stopListening();
  // A browser allows only six connections to a host, so a tab out of sight gives up its own.
  if (document.hidden && source.isLive) return;
  const wantsEstimates = status !== null && !isOverview();
  stopListening = source.listen(stratum, wantsEstimates, { status: onStatus, estimate: onEstimate, lost: onLost });
}

async function navigate() {
  stratum = status.by.length ? new URLSearchParams(location.hash.slice(1)).get("stratum") : null;
  showEstimate(status, stratum, estimate = null);
  showFrame();
  hideCohort();
  if (!source.isLive && stratum === null) showCohort(null);  // a report describes its whole file
  listen();
  if (isOverview()) await showOverview(status);
}

addEventListener("hashchange", () => {
  if (!status) return;
  const left = stratum;
  navigate();
  const link = [...$("rows").rows].find((line) => line.dataset.name === left)?.querySelector("a[href]");
  (isOverview() ? link ?? $("overview-title") : $("stratum")).focus();
});
document.addEventListener("visibilitychange", () => source.isLive && listen());
onProfileChange(() => (isOverview() ? showOverview(status) : drawPredictions()));
document.body.classList.toggle("report", !source.isLive);
listen();
