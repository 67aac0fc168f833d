# One file for all the regions of docker-compose.multiregion.yml.
secret: ${IDEMESH_SECRET}
admin_token: ${IDEMESH_TOKEN}
listen: {agent: "0.0.0.0:7070", gossip: "0.0.0.0:7946", gateway: "0.0.0.0:8080"}

# An agent uses only its own region's database, which is db on that region's network.
regions:
  us-east:
    database: postgres://idemesh:idemesh@db:5432/app
    agent: http://agent-us-east:7070
    gossip: agent.us-east.mesh:7946
    gateway: http://agent-us-east:8080
  eu-west:
    database: postgres://idemesh:idemesh@db:5432/app
    agent: http://agent-eu-west:7070
    gossip: agent.eu-west.mesh:7946
    gateway: http://agent-eu-west:8080
  ap-south:
    database: postgres://idemesh:idemesh@db:5432/app
    agent: http://agent-ap-south:7070
    gossip: agent.ap-south.mesh:7946
    gateway: http://agent-ap-south:8080

table:
  effect: response.charge_id

gateway:
  upstream: http://payments:3000
  tenant: {single: true}
  columns: {tenant_id: shop}
  routes:
    - {match: POST /payments, scope: payment, mode: route, require_key: true}

compensation:
  webhook:
    url: http://payments:3000/refunds
    secret: ${WEBHOOK_SECRET}
