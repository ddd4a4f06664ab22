// Results in plain words.
export const count = (n) => (n ?? 0).toLocaleString("en");
export const figure = (x) => x.toLocaleString("en", { maximumSignificantDigits: 3 });
export const percent = (tau) => `${figure(100 * tau)}%`;
export const share = (p) => `${(100 * p).toFixed(1)}%`;
const pValue = (p) => (p < 0.001 ? "p\u00a0<\u00a00.001" : `p\u00a0=\u00a0${p.toFixed(p < 0.1 ? 3 : 2)}`);
const levels = (low, high) => (low === high ? percent(low) : `${percent(low)} to ${percent(high)}`);
export const when = (time, unit) => (unit ? `${figure(time)} ${figure(time) === "1" ? unit.replace(/s$/, "") : unit}` : `time ${figure(time)}`);
export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
const evidence = (p) => `There is ${p < 0.05 ? "" : "no clear "}evidence of an effect (${pValue(p)}).`;
const shortfall = ({ min_cases, min_events }) => `fewer than ${min_cases} cases or ${min_events} events`;

// With enough decimals to tell a ratio from its limits, however small the effect of one unit.
export function ratios({ average, se }) {
  const decimals = Math.min(Math.max(Math.ceil(-Math.log10(se * Math.exp(average))), 2), 8);
  const [middle, low, high] = [0, -1.96, 1.96].map((z) => Math.exp(average + z * se))
    .map((value) => (value < 1e6 ? value.toFixed(decimals) : value.toExponential(2)));
  return [middle, `${low} to ${high}`];
}

export const limited = (one, key, format) =>
  (one?.[key] == null ? ["–"] : [format(one[key]), `${format(one.lower)} to ${format(one.upper)}`]);

export const timeTitle = (unit, landmark) =>
  `Time${landmark ? ` since ${figure(landmark)}` : ""}${unit ? ` (${unit})` : ""}`;

export function timeName(time, { five_years, time_unit }) {
  const years = Math.round(5 * time / five_years);
  const isWhole = five_years && years > 0 && Math.abs(5 * time / five_years - years) < 1e-3;
  return isWhole ? `${years} year${years > 1 ? "s" : ""}` : when(time, time_unit);
}

export const measure = ({ net }) => (net ? "Net survival" : "Survival");

export function survivalTitle(time, { five_years, time_unit, net }) {
  const name = measure({ net });
  if (time === null) return name;
  return time === five_years ? `Five-year ${name.toLowerCase()}` : `${name} at ${when(time, time_unit)}`;
}

export function findings(effect, { interactions, net }) {
  const [middle, limits] = ratios(effect);
  const where = Object.values(interactions).flat().includes(effect.term) ? ", at the reference of what it interacts with" : "";
  const lines = [
    effect.term in interactions
      ? `Together, their time ratio is ${middle} times the product of their own (95% interval ${limits}).`
      : `${measure({ net })} times are ${middle} times as long (95% interval ${limits})${where}.`,
    `That is the average from ${levels(effect.tau_from, effect.tau_to)}. ${evidence(effect.p_no_effect)}`,
  ];
  if (effect.p_constant !== null) {
    const verdict = effect.p_constant < 0.05
      ? "The effect differs between earlier and later events"
      : "Earlier and later events show no clear difference";
    lines[1] += ` ${verdict} (${pValue(effect.p_constant)}).`;
  }
  return lines;
}

export const splineFindings = ({ covariate, reference }, test, status) => [
  `${measure(status)} times compared with ${covariate} = ${figure(reference)}.`,
  `That is the average over the levels. ${test ? evidence(test.p_value) : ""}`,
];

export const gap = (blank) => (blank.reason === "withheld"
  ? sentence(blank.explanation)
  : `Not identified at ${levels(blank.tau_from, blank.tau_to)}: ${blank.explanation}.`);

export function drift(estimate) {
  if (estimate?.drift) return estimate.drift.alarm ? "Detected" : "None";
  return estimate?.method === "mm" ? "Not tested" : "Too early";
}

export function predicted({ taus, time, lower, upper, survival, blank, outside = [] }, status, estimate) {
  const last = time.findLastIndex((value) => value !== null);
  if (last < 0) {
    return estimate.blanks.some(({ reason }) => reason === "withheld")
      ? "There is no prediction: this profile may need a term that is withheld."
      : `The records so far do not identify any quantile for this profile. ${blank ? sentence(blank) : ""}`;
  }
  const median = taus.indexOf(0.5), k = median >= 0 && time[median] !== null ? median : last;
  const fate = status.net ? "would have died of the disease alone" : "have had the event";
  const lines = [
    `By ${when(time[k], status.time_unit)}, ${percent(taus[k])} of such cases ${fate} ` +
      `(95% interval ${figure(lower[k])} to ${figure(upper[k])}).`,
  ];
  survival?.times.forEach((at, i) => {
    const [p, low, high] = [survival.probability[i], survival.lower[i], survival.upper[i]];
    if (p !== null) lines.push(`${survivalTitle(at, status)}: ${share(p)} (${share(low)} to ${share(high)}).`);
  });
  lines.push(...[survival?.blank, blank].filter(Boolean).map(sentence));
  if (outside.length) lines.push(`This is an extrapolation: the profile lies outside the data in ${outside.join(", ")}.`);
  return lines.join("\n");
}

export function warnings(estimate) {
  const lines = (estimate.warnings ?? []).map((warning) => `Warning: ${warning}.`);
  if (estimate.drift?.alarm) lines.push("The latest cases do not follow the curves below, which mix them with the earlier ones.");
  return lines;
}

// Each is { text, grade, remedy }, the largest first. A remedy's lines of configuration follow its words.
export function checks({ checks: all = [], check_advice = [] }) {
  const found = all.filter((one) => one.p_value < 0.05).sort((a, b) => b.misfit - a.misfit)
    .map((one) => ({ text: sentence(one.finding), ...check_advice.find(({ name }) => name === one.name) }));
  if (found.length) return found;
  if (!all.length) return [{ text: "No check is available for this estimate." }];
  const subject = all.length > 1 ? `None of ${all.length} checks finds` : "Its one check does not find";
  return [{ text: `${subject} a bend or an interaction that the model lacks. With few events, they can miss one.` }];
}

export const pastFollowUp = (end, unit, net) =>
  `The curve stops at the end of follow-up, ${when(end, unit)}: after it${net ? " lies the horizon, or" : ","} fewer than ten cases were at risk.`;

export function exactness({ exact, moved, refit_due }) {
  if (exact) return "Yes. It is the single fit of all its cases, whatever order they came in.";
  const distance = moved == null ? "" : ` It has moved ${moved.toPrecision(2)} standard errors since it was last exact.`;
  return `No, it was not made by one exact fit of all its cases.${distance}${refit_due ? " A refit is due." : ""}`;
}

export function movement(moments) {
  if (moments.length < 2) return moments.length ? "There is no earlier estimate of this effect." : "This effect has no estimate.";
  const [first, last] = [moments[0], moments.at(-1)];
  return `Over ${moments.length} estimates, from ${count(first.n_records)} to ${count(last.n_records)} cases, ` +
    `the time ratio went from ${ratios(first)[0]} to ${ratios(last)[0]}.`;
}

export function footnote(estimate, { release }) {
  const made = estimate.created_at ? `, ${new Date(estimate.created_at).toLocaleString()}` : "";
  return [
    `Estimate ${count(estimate.sequence)} by the ${estimate.method} method${made}.`,
    ...(estimate.net ? [`It is of net survival: deaths that the life table expects are taken off, and follow-up is cut at ${figure(estimate.horizon)}.`] : []),
    ...(estimate.landmark ? [`Times are counted from ${figure(estimate.landmark)}, among the cases that outlasted it.`] : []),
    ...(release && made ? [`A new one is held back until ${release.min_new_cases} cases have changed.`] : []),
    ...estimate.unavailable.map((note) => `Not available: ${note}.`),
  ].join(" ");
}

export function waiting({ release }, stratum) {
  const withheld = release ? ` With ${shortfall(release)}, they are withheld.` : "";
  return stratum === null
    ? ["Waiting for the first estimate", `The curves appear here when the first batch of records has been fitted.${withheld}`]
    : ["No estimate of this stratum", `Its curves appear here when its records have been fitted.${withheld}`];
}

export const flags = (row) => [
  row.provisional ? "provisional" : row.warnings?.length && "has a warning", row.drift_alarm && "drifting",
  row.large_gaps ? "model differs from the observed" : row.misfits && "model lacks a term",
  row.outside?.length && "profile outside its data",
].filter(Boolean).join(", ");

export function overviewNotes(strata, { release, net }) {
  const shown = strata.filter((row) => !row.withheld);
  const hasBlank = shown.some((row) => row.survival?.probability == null || row.median?.time == null);
  return [
    `${measure({ net })} and the median are the regression's predictions for the profile above, with 95% intervals.`,
    !net && "They count every event, so they are not net survival.",
    "A time ratio above 1 means longer survival; it is an average over the levels that each stratum's page names.",
    hasBlank && "A dash means that the stratum's curve does not reach so far, or that a term is missing; its own page says why.",
    release && shown.length < strata.length && `A stratum with ${shortfall(release)} is withheld, and is in no total.`,
  ].filter(Boolean).join(" ");
}
