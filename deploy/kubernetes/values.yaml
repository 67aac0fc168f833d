# An example for the chart in ../helm, from which `make manifests` renders us-east.yaml.
# One file serves every region, with --set region=NAME.
image: registry.example/idemesh:v0.1.0

config:
  # Each agent's name leads to the load balancer of its region's Service.
  regions:
    us-east:
      database: postgres://idemesh@db.us-east.example:5432/app
      agent: https://agent.us-east.example:7070
      gossip: agent.us-east.example:7946
      gateway: https://agent.us-east.example:8080
    eu-west:
      database: postgres://idemesh@db.eu-west.example:5432/app
      agent: https://agent.eu-west.example:7070
      gossip: agent.eu-west.example:7946
      gateway: https://agent.eu-west.example:8080
  table:
    effect: response.charge_id
  gateway:
    upstream: http://payments.default.svc:3000
    tenant: {header: X-Tenant-ID}
    routes:
      - {match: POST /payments, scope: payment, mode: route, require_key: true}

# For a Prometheus that finds Pods by annotation. With its operator, use serviceMonitor.
podAnnotations:
  prometheus.io/scrape: "true"
  prometheus.io/scheme: https
  prometheus.io/port: "7070"

# Add your provider's annotation for an internal load balancer, and narrow the range to your networks.
service:
  spec:
    type: LoadBalancer
    loadBalancerSourceRanges: [10.0.0.0/8]
