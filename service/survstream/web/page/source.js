// Where the answers come from: the service, or the data inside a report.
const RETRY_MS = 1000;

function address(path, query) {
  const stated = new URLSearchParams(Object.entries(query).filter(([, value]) => value != null));
  return `api/${path}${String(stated) && "?"}${stated}`;
}

// The answer, or { error }.
const get = (path, query = {}) => fetch(address(path, query), { signal: AbortSignal.timeout(60000) })
  .then((reply) => reply.json())
  .catch(() => ({ error: "The service did not answer." }));

const service = {
  isLive: true,
  listen(stratum, estimates, on) {
    let events, timer;
    const open = () => {
      events = new EventSource(address("events", { stratum, estimates }));
      events.addEventListener("status", ({ data }) => on.status(JSON.parse(data)));
      events.addEventListener("estimate", ({ data }) => on.estimate(JSON.parse(data)));
      events.addEventListener("error", () => {
        events.close();  // by itself it gives up after any status but 200
        timer = setTimeout(open, RETRY_MS);
        on.lost();
      });
    };
    open();
    return () => {
      events.close();
      clearTimeout(timer);
    };
  },
  profiles: () => get("profiles"),
  overview: (profile, at) => get("strata", { ...profile, _at: at }),
  predict: (stratum, profile, times, seen) =>
    get("predict", { ...profile, _stratum: stratum, _times: times.join() || null, _seen: seen }),
  calibration: (stratum) => get("calibration", { stratum }),
  cohort: (stratum) => get("cohort", { stratum }),
  history: (stratum) => get("history", { stratum }),
  tables: (stratum) => address("tables.csv", { stratum }),
  downloads: (stratum) => ({
    csv: address("estimate.csv", { stratum }), json: address("estimate", { stratum }),
  }),
};

function report({ status, strata, profiles, rows, tables, cohort }) {
  const place = (stratum) => strata.findIndex(({ name }) => name === (stratum ?? ""));
  const prepared = (profile) => profiles.find((one) =>
    profile && Object.entries(one.profile).every(([name, value]) => profile[name] === value));
  const file = (text) => `data:text/plain;charset=utf-8,${encodeURIComponent(text)}`;
  return {
    isLive: false,
    listen(stratum, estimates, on) {
      queueMicrotask(() => {
        on.status({ ...status, obstacles: [], version: "", sequence: 1, n_strata: rows.length });
        if (estimates && place(stratum) >= 0) on.estimate(strata[place(stratum)].estimate);
      });
      return () => {};
    },
    profiles: async () => profiles,
    overview: async (profile) => ({ at: status.times.at(-1) ?? null, strata: prepared(profile)?.rows ?? rows }),
    predict: async (stratum, profile) => prepared(profile).predictions[place(stratum)],
    calibration: async (stratum) => strata[place(stratum)].calibration,
    cohort: async () => cohort,
    history: async () => [],
    tables: (stratum) => file(stratum === null ? tables : strata[place(stratum)].tables),
    downloads(stratum) {
      const { csv, estimate } = strata[place(stratum)];
      return { csv: file(csv), json: file(JSON.stringify(estimate)) };
    },
  };
}

const embedded = document.getElementById("report");
export const source = embedded ? report(JSON.parse(embedded.textContent)) : service;
