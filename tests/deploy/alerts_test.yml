rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - name: a healthy service raises nothing
    interval: 1m
    input_series:
      - { series: 'up{job="survstream"}', values: 1x90 }
      - { series: 'survstream_ready{model="m"}', values: 0 1x10 0 0 1x76 }
      - { series: 'survstream_solver_unconverged_created{model="m"}', values: -9000x90 }
      - { series: 'survstream_paused{model="m",reason="rejected_run"}', values: 0x90 }
      - { series: 'survstream_dependency_up{model="m",dependency="redis"}', values: 1x10 0 0 1x77 }
      - { series: 'survstream_consumer_lag{model="m",partition="0"}', values: 900x90 }
      - { series: 'survstream_records_total{model="m",outcome="used"}', values: 0+1000x90 }
      - { series: 'survstream_records_total{model="m",outcome="rejected"}', values: 0+1x90 }
      - { series: 'survstream_unused_records_total{model="m",reason="outside_cohort"}', values: 0+900x90 }
      - { series: 'survstream_solver_unconverged_total{model="m"}', values: 3x90 }
      - { series: 'survstream_refit_due{model="m"}', values: 0x10 1x20 0x58 }
      - { series: 'survstream_estimate_warnings{model="m"}', values: 1x10 0x79 }
      - { series: 'survstream_consumer_lag{model="withheld",partition="0"}', values: 1000x90 }
      - { series: 'survstream_records_total{model="withheld",outcome="used"}', values: 70x90 }
      - { series: 'survstream_batches_total{model="withheld"}', values: 0+1x90 }
      - { series: 'survstream_drift_alarm{model="m"}', values: 0x90 }
      - { series: 'survstream_drift_alarms{model="m"}', values: 2x90 }
    promql_expr_test:
      - { expr: 'count_over_time(ALERTS{alertstate="firing"}[2h])', eval_time: 90m, exp_samples: [] }

  - name: each fault raises its alert
    interval: 1m
    input_series:
      - { series: 'up{job="survstream"}', values: 0x60 }
      - { series: 'survstream_ready{model="unready"}', values: 0x60 }
      - { series: 'survstream_paused{model="paused",reason="rejected_run"}', values: 1x60 }
      - { series: 'survstream_dependency_up{model="waiting",dependency="redis"}', values: 0x60 }
      - { series: 'survstream_consumer_lag{model="stalled",partition="0"}', values: 5x60 }
      - { series: 'survstream_records_total{model="stalled",outcome="used"}', values: 70x60 }
      - { series: 'survstream_consumer_lag{model="lagging",partition="0"}', values: 200000x60 }
      - { series: 'survstream_records_total{model="rejecting",outcome="used"}', values: 0+90x60 }
      - { series: 'survstream_records_total{model="rejecting",outcome="rejected"}', values: 0+10x60 }
      - { series: 'survstream_records_total{model="missing",outcome="left_out"}', values: 0+10x60 }
      - { series: 'survstream_unused_records_total{model="missing",reason="missing_covariate"}', values: 0+10x60 }
      - { series: 'survstream_solver_unconverged_total{model="solver"}', values: 0x30 1x29 }
      - { series: 'survstream_refit_due{model="stale"}', values: 1x60 }
      - { series: 'survstream_estimate_warnings{model="doubtful"}', values: 2x60 }
      - { series: 'survstream_drift_alarm{model="drifting"}', values: 1x60 }
      - { series: 'survstream_drift_alarms{model="drifted"}', values: 0x30 1x29 }
    promql_expr_test:
      - expr: count by (alertname, model) (ALERTS{alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - { labels: '{alertname="SurvstreamDown"}', value: 1 }
          - { labels: '{alertname="SurvstreamNotReady",model="unready"}', value: 1 }
          - { labels: '{alertname="SurvstreamPaused",model="paused"}', value: 1 }
          - { labels: '{alertname="SurvstreamWaiting",model="waiting"}', value: 1 }
          - { labels: '{alertname="SurvstreamStalled",model="stalled"}', value: 1 }
          - { labels: '{alertname="SurvstreamLagging",model="lagging"}', value: 1 }
          - { labels: '{alertname="SurvstreamRejecting",model="rejecting"}', value: 1 }
          - { labels: '{alertname="SurvstreamMissingValues",model="missing"}', value: 1 }
          - { labels: '{alertname="SurvstreamNotConverging",model="solver"}', value: 1 }
          - { labels: '{alertname="SurvstreamRefitDue",model="stale"}', value: 1 }
          - { labels: '{alertname="SurvstreamDoubtful",model="doubtful"}', value: 1 }
          - { labels: '{alertname="SurvstreamDrift",model="drifting"}', value: 1 }
          - { labels: '{alertname="SurvstreamDrift",model="drifted"}', value: 1 }

  - name: a burst is seen between two scrapes, and before the first
    interval: 1m
    input_series:
      - { series: 'up{job="survstream"}', values: 1x60 }
      - { series: 'survstream_records_total{model="between",outcome="left_out"}', values: 0x30 50000x29 }
      - { series: 'survstream_unused_records_total{model="between",reason="missing_time"}', values: 0x30 50000x29 }
      - { series: 'survstream_records_total{model="before",outcome="left_out"}', values: _x30 50000x29 }
      - { series: 'survstream_records_created{model="before",outcome="left_out"}', values: _x30 1790x29 }
      - { series: 'survstream_unused_records_total{model="before",reason="missing_time"}', values: _x30 50000x29 }
      - { series: 'survstream_unused_records_created{model="before",reason="missing_time"}', values: _x30 1790x29 }
      - { series: 'survstream_solver_unconverged_total{model="before"}', values: _x30 1x29 }
      - { series: 'survstream_solver_unconverged_created{model="before"}', values: _x30 1790x29 }
    promql_expr_test:
      - expr: count by (alertname, model) (ALERTS{alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - { labels: '{alertname="SurvstreamMissingValues",model="between"}', value: 1 }
          - { labels: '{alertname="SurvstreamMissingValues",model="before"}', value: 1 }
          - { labels: '{alertname="SurvstreamNotConverging",model="before"}', value: 1 }

  - name: a replica that answers, but exits twice a minute
    interval: 15s
    input_series:
      - { series: 'up{job="survstream",instance="looping"}', values: 1x20 0 1x60 }
      - { series: 'process_start_time_seconds{job="survstream",instance="looping"}', values: 0 0 33 33 66 66 99 99 132x40 }
      - { series: 'process_start_time_seconds{job="survstream",instance="upgraded"}', values: 0x10 150x10 300x30 }
      - { series: 'process_start_time_seconds{job="another",instance="other"}', values: 0+15x50 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 11m
        exp_samples:
          - { labels: '{alertname="SurvstreamRestarting",instance="looping"}', value: 1 }

  - name: a replica that is missing has no series to be down
    interval: 1m
    input_series:
      - { series: 'up{job="survstream",namespace="lost",instance="a"}', values: 1x90 }
      - { series: 'up{job="survstream",namespace="lost",instance="b"}', values: 1x60 stale }
      - { series: 'up{job="survstream",namespace="emptied",instance="a"}', values: 1x60 stale }
      - { series: 'up{job="survstream",namespace="unscheduled",instance="a"}', values: 1x90 }
      - { series: 'kube_deployment_spec_replicas{deployment="survstream",namespace="unscheduled"}', values: 2x90 }
      - { series: 'up{job="survstream",namespace="scaled",instance="a"}', values: 1x90 }
      - { series: 'up{job="survstream",namespace="scaled",instance="b"}', values: 1x60 stale }
      - { series: 'kube_deployment_spec_replicas{deployment="survstream",namespace="scaled"}', values: 2x60 1x29 }
      - { series: 'up{job="survstream",namespace="rolled",instance="old"}', values: 1x60 stale }
      - { series: 'up{job="survstream",namespace="rolled",instance="new"}', values: _x58 1x32 }
    promql_expr_test:
      - expr: count by (alertname, namespace) (count_over_time(ALERTS{alertstate="firing"}[2h]))
        eval_time: 90m
        exp_samples:
          - { labels: '{alertname="SurvstreamTooFewReplicas",namespace="lost"}', value: 1 }
          - { labels: '{alertname="SurvstreamTooFewReplicas",namespace="emptied"}', value: 1 }
          - { labels: '{alertname="SurvstreamTooFewReplicas",namespace="unscheduled"}', value: 1 }
