"""The catalogue of metrics. Counters are this process's own; the model's gauges are shared."""

from collections.abc import Iterator, Sequence

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from survstream.records.outcomes import Outcome
from survstream.streaming.health.status import DEPENDENCIES, PAUSE_REASONS, Status

_SECONDS = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
_REFIT_SECONDS = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 180, 600)
_SIZE_STEP = 1 << 20
_NAN = float("nan")
LEFT_OUT_REASONS = (
    *("outside_cohort", "outside_follow_up", "zero_weight", "missing_time", "missing_event"),
    *("missing_covariate", "missing_stratum", "missing_weight", "missing_entry"),
    *("missing_age", "missing_sex", "missing_date", "missing_population"),
)
REJECTED_REASONS = (
    *("undecodable", "empty", "too_large", "unknown_schema", "absent_field", "missing_id"),
    *("invalid_time", "invalid_date", "invalid_number", "invalid_weight", "invalid_entry"),
    *("out_of_range", "stray_value", "undeclared_level", "undeclared_event_code"),
    *("invalid_stratum", "too_many_strata", "tombstone", "invalid_previous", "unknown_previous"),
    *("amendment_refused", "unavailable_value", "partial_before", "changed_id", "truncate"),
    *("repeated_snapshot", "invalid_version", "invalid_age", "undeclared_sex"),
    "outside_life_table",
)
# Each is exported from the start: increase() does not see a series' first value.
REASONS = LEFT_OUT_REASONS + REJECTED_REASONS


class Metrics(Collector):
    def __init__(self, model: str, status: Status) -> None:
        self.registry, self._model, self._status = CollectorRegistry(), model, status
        ProcessCollector(registry=self.registry)
        self.registry.register(self)
        records = self._counter("records", "Input records by outcome", "outcome")
        self.records = {outcome: records.labels(model, outcome) for outcome in Outcome}
        self._unused = self._counter("unused_records", "Left out or rejected, by reason", "reason")
        for reason in REASONS:
            self.count_unused(reason, 0)
        self.batches, self.iterations, self.unconverged, self.conflicts, self.published = (
            self._counter(name, meaning).labels(model)
            for name, meaning in {
                "batches": "Batches that released at least one estimate",
                "solver_iterations": "Solver steps",
                "solver_unconverged": "Levels at which the solver stopped short of the minimum",
                "commit_conflicts": "Writes that another replica got ahead of",
                "estimates_published": "Estimates that the broker has acknowledged",
            }.items()
        )
        self.batch_seconds = self._timer("batch", "From a complete batch to its write")
        self.commit_seconds = self._timer(
            "commit", "The part of a batch that replicas take in turn"
        )
        self.refit_seconds = self._timer("refit", "An exact refit", _REFIT_SECONDS)

    def count_unused(self, reason: str, count: int) -> None:
        self._unused.labels(self._model, reason).inc(count)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """Strata are summed up, not labelled, so the series do not grow with them."""
        status, snapshot, state = self._status, self._status.snapshot, self._status.snapshot.state
        estimates = [release.message for release in state.releases.values()] if state else []
        drifts = [one["drift"] for one in estimates if one["drift"]]
        is_exact = all(one.get("exact") for one in estimates)
        size = status.coarse(sum(map(len, snapshot.fields.values())), _SIZE_STEP)
        reach = min((one["max_identified_tau"] or 0 for one in estimates), default=0)
        newest = max((one["created_at"] or 0 for one in estimates), default=0) / 1000
        p_value = min((drift["p_value"] for drift in drifts), default=_NAN)
        distances = [one.get("moved") for one in estimates]
        moved = _NAN if None in distances else max(filter(None, distances), default=0)
        is_due = bool(state and state.model.exactness.refit_due)
        for name, meaning, value in [
            ("ready", "1 while /readyz succeeds", not status.obstacles()),
            ("sequence", "The newest estimate's number", state.progress.sequence if state else 0),
            ("model_records", "Cases in the model", sum(one["n_records"] for one in estimates)),
            ("model_events", "Events in the model", sum(one["n_events"] for one in estimates)),
            ("strata_released", "Strata with an estimate", len(estimates)),
            (
                "strata_withheld",
                "Those without",
                len(state.model.strata) - len(estimates) if state else 0,
            ),
            ("max_identified_tau", "Highest level", reach),
            ("last_estimate_timestamp_seconds", "When the newest estimate was committed", newest),
            ("state_bytes", "The state without cases", size),
            ("outbox_estimates", "Estimates waiting to be published", status.publisher.waiting),
            ("estimate_exact", "1 while it is the single fit of its cases", is_exact),
            ("estimate_moved_se", "Its distance from the last exact estimate", moved),
            ("refit_due", "1 while the sums should be rebuilt", is_due),
            (
                "estimate_warnings",
                "Its warnings",
                sum(len(e.get("warnings", [])) for e in estimates),
            ),
            ("drift_p_value", "The latest drift test", p_value),
            ("drift_alarm", "1 while new cases do not follow it", any(d["alarm"] for d in drifts)),
            ("drift_alarms", "How often that alarm came on", sum(d["alarms"] for d in drifts)),
        ]:
            gauge = GaugeMetricFamily(f"survstream_{name}", meaning, labels=["model"])
            gauge.add_metric([self._model], float(value))
            yield gauge
        down = {problem.dependency for problem in status.unavailable}
        up: dict[str, int] = {name: name not in down for name in DEPENDENCIES}
        pause = status.worker.pause
        paused: dict[str, int] = {r: bool(pause and pause.reason == r) for r in PAUSE_REASONS}
        lag = {str(partition): behind for partition, behind in status.lag().items()}
        for name, meaning, label, values in [
            ("dependency_up", "0 while the service waits for it", "dependency", up),
            ("paused", "1 while consumption waits for an operator", "reason", paused),
            ("consumer_lag", "Offsets not yet in the state", "partition", lag),
        ]:
            gauge = GaugeMetricFamily(f"survstream_{name}", meaning, labels=["model", label])
            for key, level in values.items():
                gauge.add_metric([self._model, key], float(level))
            yield gauge

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"survstream_{name}", meaning, ["model", *labels], registry=self.registry)

    def _timer(self, name: str, meaning: str, buckets: Sequence[float] = _SECONDS) -> Histogram:
        return Histogram(
            f"survstream_{name}_seconds",
            meaning,
            ["model"],
            registry=self.registry,
            buckets=buckets,
        ).labels(self._model)
