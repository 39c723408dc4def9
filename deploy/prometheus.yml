# Run Prometheus with this file, or copy the two keys into your own.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: srrw
    scrape_interval: 15s
    static_configs:
      - targets: ["@TARGET@"]
