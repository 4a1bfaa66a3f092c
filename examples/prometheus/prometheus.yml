rule_files: [alerts.yml]

scrape_configs:
  - job_name: pigeonhole-demo
    metrics_path: /metrics/v1/demo
    scrape_interval: 1m
    # As long as the server's own --request-timeout-seconds.
    scrape_timeout: 25s
    # The file holds a key from: pigeonhole keys create demo --rights read
    authorization:
      credentials_file: demo.key
    # Any one server will do, or the load balancer.
    static_configs:
      - targets: ["127.0.0.1:5001"]
