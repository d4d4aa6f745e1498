global:
  scrape_interval: 5s
rule_files: [/etc/prometheus/alerts.yml]
scrape_configs:
  - job_name: kwitness
    static_configs:
      - targets: [kwitness:9190]
