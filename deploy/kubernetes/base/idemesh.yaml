# One file for all regions. deploy/idemesh.example.yaml explains the settings.
secret: ${IDEMESH_SECRET}
admin_token: ${IDEMESH_TOKEN}
listen: {agent: "0.0.0.0:7070", gossip: "0.0.0.0:7946", gateway: "0.0.0.0:8080"}
tls:
  cert: /etc/idemesh-tls/tls.crt
  key: /etc/idemesh-tls/tls.key
  ca: /etc/idemesh-tls/ca.crt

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

gateway:
  upstream: http://payments.default.svc:3000
  tenant: {header: X-Tenant-ID}
  routes:
    - {match: POST /payments, scope: payment, mode: route, require_key: true}
