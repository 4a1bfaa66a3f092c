# Run with: promtool test rules alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: an old backlog alerts once for all servers, unless it is paused or soon worked
    interval: 1m
    input_series:
      - series: 'pigeonhole_group_backlog_age_seconds{application="shop", queue="stuck", group="default", instance="a"}'
        values: 0+60x20
      - series: 'pigeonhole_group_backlog_age_seconds{application="shop", queue="stuck", group="default", instance="b"}'
        values: 0+60x20
      - series: 'pigeonhole_group_paused{application="shop", queue="stuck", group="default", instance="a"}'
        values: 0+0x20
      - series: 'pigeonhole_group_backlog_age_seconds{application="shop", queue="paused", group="default"}'
        values: 0+60x20
      - series: 'pigeonhole_group_paused{application="shop", queue="paused", group="default"}'
        values: 1+0x20
      - series: 'pigeonhole_group_backlog_age_seconds{application="shop", queue="burst", group="default"}'
        values: 0+60x13 0+0x6
    alert_rule_test:
      - alertname: PigeonholeBacklogIsOld
        eval_time: 15m
      - alertname: PigeonholeBacklogIsOld
        eval_time: 16m
        exp_alerts:
          - exp_labels: { application: shop, queue: stuck, group: default, severity: warning }
            exp_annotations: { summary: A message in stuck has waited 16m 0s for group default }

  - name: dead letters alert until they are sent back
    interval: 1m
    input_series:
      - series: 'pigeonhole_queue_dead_letters{application="shop", queue="jobs"}'
        values: 0 2+0x9 0
    alert_rule_test:
      - alertname: PigeonholeDeadLetters
        eval_time: 6m
        exp_alerts:
          - exp_labels: { application: shop, queue: jobs, severity: warning }
            exp_annotations: { summary: "jobs has dead letters: 2" }
      - alertname: PigeonholeDeadLetters
        eval_time: 11m

  - name: new expiry alerts for an hour, and old expiry does not
    interval: 1m
    input_series:
      - series: 'pigeonhole_group_expired_total{application="shop", queue="jobs", group="audit"}'
        values: 7+0x9 8+0x70
    alert_rule_test:
      - alertname: PigeonholeWorkExpired
        eval_time: 9m
      - alertname: PigeonholeWorkExpired
        eval_time: 10m
        exp_alerts:
          - exp_labels: { application: shop, queue: jobs, group: audit, severity: critical }
            exp_annotations: { summary: Messages in jobs expired before group audit finished them }
      - alertname: PigeonholeWorkExpired
        eval_time: 71m

  - name: queues that no scrape sees alert, and one server that is down does not
    interval: 1m
    input_series:
      - series: 'pigeonhole_scrape_truncated{application="shop", job="pigeonhole-shop"}'
        values: 1+0x5
      - series: 'up{job="pigeonhole-shop", instance="a"}'
        values: 0+0x11
      - series: 'up{job="pigeonhole-shop", instance="b"}'
        values: 1+0x5 0+0x5
    alert_rule_test:
      - alertname: PigeonholeQueuesLeftOut
        eval_time: 5m
        exp_alerts:
          - exp_labels: { application: shop, job: pigeonhole-shop, severity: warning }
            exp_annotations: { summary: shop has more queues than one scrape takes }
      - alertname: PigeonholeScrapeFails
        eval_time: 10m
      - alertname: PigeonholeScrapeFails
        eval_time: 11m
        exp_alerts:
          - exp_labels: { job: pigeonhole-shop, severity: critical }
            exp_annotations: { summary: "No server answers pigeonhole-shop, so its queues are not watched" }

  - name: a queue alerts once no server has its figures
    interval: 1m
    input_series:
      - series: 'pigeonhole_queue_scrape_failed{application="shop", queue="jobs", instance="a"}'
        values: 1+0x11
      - series: 'pigeonhole_queue_scrape_failed{application="shop", queue="jobs", instance="b"}'
        values: 0+0x5 1+0x5
    alert_rule_test:
      - alertname: PigeonholeQueueHasNoFigures
        eval_time: 10m
      - alertname: PigeonholeQueueHasNoFigures
        eval_time: 11m
        exp_alerts:
          - exp_labels: { application: shop, queue: jobs, severity: critical }
            exp_annotations: { summary: "The store does not give the figures of jobs in time, so it is not watched" }
