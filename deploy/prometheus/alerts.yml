# docs/runbook.md says what to do about each.
groups:
  - name: survstream
    rules:
      - alert: SurvstreamDown
        expr: up{job="survstream"} == 0 or absent(up{job="survstream"})
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "A replica does not answer" }
      - alert: SurvstreamRestarting
        # A replica that exits soon after every start still answers most scrapes.
        expr: changes(process_start_time_seconds{job="survstream"}[30m]) > 2
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} keeps restarting" }
      - alert: SurvstreamTooFewReplicas
        # A replica that is gone, or was never scheduled, has no series that could be down.
        expr: >-
          survstream:replicas:wanted > 0
          unless survstream:replicas:up >= survstream:replicas:wanted
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Fewer than {{ $value }} replicas answer" }
      - alert: SurvstreamPaused
        expr: survstream_paused == 1
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.model }} has paused: {{ $labels.reason }}" }
      - alert: SurvstreamWaiting
        expr: survstream_dependency_up == 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.model }} is waiting for {{ $labels.dependency }}" }
      - alert: SurvstreamNotReady
        expr: survstream_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "A replica of {{ $labels.model }} is not counting: see its /readyz" }
      - alert: SurvstreamStalled
        # Under release rules, a batch of amendments or of withheld cases counts no records.
        expr: >-
          sum by (model) (survstream_consumer_lag) > 0
          and sum by (model) (increase(survstream_records_total[15m])) == 0
          unless sum by (model) (increase(survstream_batches_total[15m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.model }} has records waiting and commits none" }
      - alert: SurvstreamLagging
        expr: sum by (model) (survstream_consumer_lag) > 100000
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.model }} is far behind its topic" }
      - alert: SurvstreamRejecting
        expr: >-
          sum by (model) (survstream:records:increase1h{outcome="rejected"})
          > 0.01 * sum by (model) (survstream:records:increase1h)
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.model }} rejects over 1% of records" }
      - alert: SurvstreamMissingValues
        expr: >-
          sum by (model) (survstream:unused_records:increase1h{reason=~"missing_.+"})
          > 0.5 * sum by (model) (survstream:records:increase1h)
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.model }} leaves out most records for a missing value" }
      - alert: SurvstreamNotConverging
        expr: sum by (model) (survstream:solver_unconverged:increase1h) > 0
        labels: { severity: warning }
        annotations: { summary: "The solver of {{ $labels.model }} stopped short of a minimum" }
      - alert: SurvstreamRefitDue
        expr: max by (model) (survstream_refit_due) == 1
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.model }} needs an exact refit" }
      - alert: SurvstreamDoubtful
        expr: max by (model) (survstream_estimate_warnings) > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "The estimate of {{ $labels.model }} carries a warning" }
      - alert: SurvstreamDrift
        # The alarm can come and go between two scrapes, so its count is watched too.
        expr: >-
          max by (model) (survstream_drift_alarm) == 1
          or max by (model) (delta(survstream_drift_alarms[1h])) > 0
        labels: { severity: warning }
        annotations: { summary: "New cases do not follow {{ $labels.model }}" }

  - name: survstream-replicas
    rules:
      - record: survstream:replicas:up
        expr: sum by (namespace) (up{job="survstream"})
      # The Deployment's number if kube-state-metrics is scraped, and else the last day's median.
      - record: survstream:replicas:wanted
        expr: >-
          max by (namespace) (kube_deployment_spec_replicas{deployment="survstream"})
          or quantile_over_time(0.5, survstream:replicas:up[1d])

  # increase() misses what a new process counts before its first scrape, so a counter that is
  # younger than the window is taken whole.
  - name: survstream-increases
    rules:
      - record: survstream:records:increase1h
        expr: >-
          (survstream_records_total and time() - survstream_records_created < 3600)
          > increase(survstream_records_total[1h])
          or increase(survstream_records_total[1h])
      - record: survstream:unused_records:increase1h
        expr: >-
          (survstream_unused_records_total and time() - survstream_unused_records_created < 3600)
          > increase(survstream_unused_records_total[1h])
          or increase(survstream_unused_records_total[1h])
      - record: survstream:solver_unconverged:increase1h
        expr: >-
          (survstream_solver_unconverged_total and time() - survstream_solver_unconverged_created < 3600)
          > increase(survstream_solver_unconverged_total[1h])
          or increase(survstream_solver_unconverged_total[1h])
