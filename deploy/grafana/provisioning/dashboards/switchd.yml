apiVersion: 1
providers:
  - name: switchd
    type: file
    options:
      path: /etc/grafana/dashboards
