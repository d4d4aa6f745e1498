global:
  scrape_interval: 5s
scrape_configs:
  - job_name: kwitness
    static_configs:
      - targets: [kwitness:9190]
