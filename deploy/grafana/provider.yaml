apiVersion: 1
providers:
  - {name: streamscan, type: file, options: {path: /etc/dashboards}}
