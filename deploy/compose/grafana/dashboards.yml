apiVersion: 1
providers:
  - name: idemesh
    type: file
    options: {path: /etc/grafana/dashboards}
