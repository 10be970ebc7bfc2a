# Prometheus rules for a scrape job named fbserve. docs/monitoring.md gives the remedy for each.
groups:
  - name: fbserve
    rules:
      - alert: FbserveDown
        expr: up{job="fbserve"} == 0 or fbserve_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} is down or unhealthy"}
      - alert: FbserveRankSilent
        expr: fbserve_rank_silent == 1
        for: 15s
        labels: {severity: critical}
        annotations: {summary: "Rank {{ $labels.rank }} has work but sends no reports"}
      - alert: FbserveRankDown
        expr: fbserve_rank_failed == 1 or max_over_time(fbserve_rank_up[10m]) == 0
        labels: {severity: critical}
        annotations: {summary: "Rank {{ $labels.rank }} is out, and the others serve without it"}
      - alert: FbserveRankRestarts
        expr: increase(fbserve_rank_restarts_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "The engine of rank {{ $labels.rank }} was lost and started again"}
      - alert: FbserveApiServersBusy
        expr: avg_over_time(fbserve_api_cpu_ratio[5m]) > 0.9
        labels: {severity: warning}
        annotations: {summary: "API server {{ $labels.api_server }} is out of CPU, and limits the ranks"}
      - alert: FbserveLate
        expr: >
          sum by (instance, class) (rate(fbserve_requests_late_total[10m]))
          > 0.1 * (sum by (instance, class) (rate(fbserve_requests_late_total[10m]))
          + sum by (instance, class) (rate(fbserve_requests_on_time_total[10m])))
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Over 10% of the requests in class {{ $labels.class }} are late or abandoned"}
      - alert: FbserveRefusing
        expr: >
          sum by (instance) (rate(fbserve_requests_refused_total[10m]))
          > 0.01 * sum by (instance) (rate(fbserve_requests_on_time_total{class!="flex"}[10m]))
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} keeps refusing requests"}
      - alert: FbserveBatchesPaused
        expr: fbserve_batches_paused == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Batches on {{ $labels.instance }} wait for room, their model or their tenant"}
      - alert: FbserveMispredicting
        expr: fbserve_prediction_error_ratio > 0.2
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Rank {{ $labels.rank }} predicts its steps badly"}
      - alert: FbservePolicyErrors
        expr: increase(fbserve_policy_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The policy failed on rank {{ $labels.rank }}, and the stock scheduler stood in"}
      - alert: FbserveForcedCollections
        expr: increase(fbserve_gc_collections_total{reason="forced"}[1h]) > 3
        labels: {severity: warning}
        annotations: {summary: "The heap of the {{ $labels.process }} process keeps growing"}
