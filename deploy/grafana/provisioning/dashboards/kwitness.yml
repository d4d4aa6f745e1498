apiVersion: 1
providers:
  - {name: kwitness, type: file, options: {path: /etc/grafana/dashboards}}
