# Alerts on the figures of GET /metrics/v1/{app}.
# Every server gives the same figures, so each rule combines them and alerts once.
groups:
  - name: pigeonhole
    rules:
      - alert: PigeonholeBacklogIsOld
        expr: |
          max by (application, queue, group) (
            pigeonhole_group_backlog_age_seconds > 600 unless pigeonhole_group_paused == 1
          )
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A message in {{ $labels.queue }} has waited {{ $value | humanizeDuration }} for group {{ $labels.group }}"

      - alert: PigeonholeDeadLetters
        expr: max by (application, queue) (pigeonhole_queue_dead_letters) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.queue }} has dead letters: {{ $value }}"

      - alert: PigeonholeWorkExpired
        expr: max by (application, queue, group) (increase(pigeonhole_group_expired_total[1h])) > 0
        labels:
          severity: critical
        annotations:
          summary: "Messages in {{ $labels.queue }} expired before group {{ $labels.group }} finished them"

      - alert: PigeonholeQueuesLeftOut
        expr: max by (application, job) (pigeonhole_scrape_truncated) == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.application }} has more queues than one scrape takes"

      # No other rule can fire for such a queue. One server that has its figures is enough.
      - alert: PigeonholeQueueHasNoFigures
        expr: min by (application, queue) (pigeonhole_queue_scrape_failed) == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The store does not give the figures of {{ $labels.queue }} in time, so it is not watched"

      - alert: PigeonholeScrapeFails
        expr: max by (job) (up{job=~"pigeonhole.*"}) == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "No server answers {{ $labels.job }}, so its queues are not watched"
