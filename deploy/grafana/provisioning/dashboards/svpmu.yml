apiVersion: 1
providers:
  - name: svpmu
    type: file
    options:
      path: /etc/grafana/dashboards
