apiVersion: 1
providers:
  - {name: sidegate, type: file, options: {path: /etc/grafana/dashboards}}
