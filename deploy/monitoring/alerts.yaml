# Without the Prometheus operator, what is under `spec` is an ordinary rules file. The scrape job must be "distcar".
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: distcar
spec:
  groups:
    - name: distcar
      rules:
        - alert: DistcarDown
          expr: absent(up{job="distcar"} == 1)
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: The front end does not answer. Its jobs will resume when it is back.
        - alert: DistcarRayAway
          expr: distcar_ray_up == 0
          for: 10m
          labels: {severity: critical}
          annotations:
            summary: Ray does not answer, and jobs are waiting. See the log's child_output events.
        - alert: DistcarNoWorkers
          expr: sum(distcar_units_waiting) > 0 and sum(distcar_seats{state!="pending"}) == 0
          for: 15m
          labels: {severity: critical}
          annotations:
            summary: Work is waiting, and the cluster has given no core for it.
        - alert: DistcarDiskLow
          expr: distcar_state_free_bytes < 5 * 2^30
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: The state folder has under 5 GiB left. Grow the volume, or lower --keep-days.
        - alert: DistcarQueueNearlyFull
          expr: sum(distcar_jobs{state="queued"}) > 0.8 * sum(distcar_queue_capacity)
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: The queue is over 80% full.
        - alert: DistcarJobWaitingLong
          expr: distcar_oldest_queued_seconds > 6 * 3600
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: A job that was submitted over six hours ago is in the queue.
        - alert: DistcarJobsFailing
          expr: sum by (cause) (increase(distcar_job_failures_total{cause=~"internal|resources"}[1h])) > 0
          labels: {severity: warning}
          annotations:
            summary: A job failed for a reason other than its data ({{ $labels.cause }}).
        - alert: DistcarWorkersDying
          expr: increase(distcar_unit_retries_total[30m]) > 10
          labels: {severity: warning}
          annotations:
            summary: Workers keep dying, most often for lack of memory.
        - alert: DistcarStatusCallsSlow
          expr: histogram_quantile(0.99, sum by (le) (rate(distcar_rpc_seconds_bucket{method="GetJob"}[5m]))) > 0.1
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: Status calls take over 100 ms at the 99th percentile.
