// Results in plain words.
export const count = (n) => (n ?? 0).toLocaleString("en");
export const figure = (x) => x.toLocaleString("en", { maximumSignificantDigits: 3 });
export const percent = (tau) => `${figure(100 * tau)}%`;
const pValue = (p) => (p < 0.001 ? "p\u00a0<\u00a00.001" : `p\u00a0=\u00a0${p.toFixed(p < 0.1 ? 3 : 2)}`);
const levels = (low, high) => (low === high ? percent(low) : `${percent(low)} to ${percent(high)}`);

// Enough decimals to tell a ratio from its limits, however small the effect of one unit.
function ratio(logValue, se) {
  const value = Math.exp(logValue);
  const decimals = Math.min(Math.max(Math.ceil(-Math.log10(se * value)), 2), 8);
  return value < 1e6 ? value.toFixed(decimals) : value.toExponential(2);
}

export function findings(effect) {
  const [middle, low, high] = [0, -1.96, 1.96].map((z) => ratio(effect.average + z * effect.se, effect.se));
  const lines = [
    `Survival times are ${middle} times as long (95% interval ${low} to ${high}).`,
    `That is the average from ${levels(effect.tau_from, effect.tau_to)}. ` +
      (effect.p_no_effect < 0.05 ? "There is evidence of an effect" : "There is no clear evidence of an effect") +
      ` (${pValue(effect.p_no_effect)}).`,
  ];
  if (effect.p_constant !== null) {
    const verdict = effect.p_constant < 0.05
      ? "The effect differs between earlier and later events"
      : "Earlier and later events show no clear difference";
    lines[1] += ` ${verdict} (${pValue(effect.p_constant)}).`;
  }
  return lines;
}

export const gap = (blank) =>
  `Not identified at ${levels(blank.tau_from, blank.tau_to)}: ${blank.explanation}.`;

export function drift(estimate) {
  if (estimate?.drift) return estimate.drift.alarm ? "Detected" : "None";
  return estimate?.method === "mm" ? "Not tested" : "Too early";
}

export function predicted({ taus, time, lower, upper }, unit) {
  const k = time.findLastIndex((value) => value !== null);
  if (k < 0) return "The records so far do not identify any quantile for this profile.";
  const when = unit ? `${figure(time[k])} ${unit}` : `time ${figure(time[k])}`;
  return `By ${when}, ${percent(taus[k])} of such cases have had the event ` +
    `(95% interval ${figure(lower[k])} to ${figure(upper[k])}).`;
}
