# One file can serve every region. docs/reference/configuration.md lists all settings.
# A line that starts with "#" and no space is a setting that you can turn on.

# Which region this is. IDEMESH_REGION and --region override it.
region: us-east

# Signs calls between agents and encrypts gossip: openssl rand -hex 32
secret: ${IDEMESH_SECRET}
# Opens the dashboard and the admin API.
admin_token: ${IDEMESH_TOKEN}

# While a peer lags by more than this, it is asked about each new key.
lag_slo: 1s
# If it cannot be asked: serve, and risk a double execution, or refuse with 503.
on_unreachable: serve
# Set this above the time that your slowest handler takes.
lease: 10s

# Without these the agent listens on loopback, where no peer can reach it.
listen:
  agent: 0.0.0.0:7070
  gossip: 0.0.0.0:7946
  gateway: 0.0.0.0:8080

# Whole rows travel between the agents, so set this unless the network encrypts
# them. Then write https:// in the addresses below.
#tls:
#  cert: /etc/idemesh/tls.crt
#  key: /etc/idemesh/tls.key
#  ca: /etc/idemesh/ca.crt

# Every region. A region uses its own database, whose password can come from
# PGPASSWORD, and the others' agents. Gossip and gateways serve routing.
regions:
  us-east:
    database: postgres://idemesh@db.us-east.example:5432/app
    agent: http://agent.us-east.example:7070
    gossip: agent.us-east.example:7946
    #gateway: http://agent.us-east.example:8080
  eu-west:
    database: postgres://idemesh@db.eu-west.example:5432/app
    agent: http://agent.eu-west.example:7070
    gossip: agent.eu-west.example:7946
    #gateway: http://agent.eu-west.example:8080

# For a table that you already have, idemesh init writes this section.
table:
  name: idempotency_keys
  key: [tenant_id, scope, key]
  # Where a row names what it did. Two runs that got one charge owe no refund.
  effect: response.charge_id

# A proxy in front of the application, which sends a retry to the region that has its key.
#gateway:
#  upstream: http://127.0.0.1:3000
#  tenant: {header: X-Tenant-ID}
#  routes:
#    - match: POST /payments
#      scope: payment
#      # route: the application keeps the table. enforce: the gateway does.
#      mode: route
#      require_key: true

# Who undoes a double execution. Without a receiver, items wait in the queue.
#compensation:
#  webhook:
#    url: https://billing.example/undo
#    # echo whsec_$(openssl rand -base64 32)
#    secret: ${WEBHOOK_SECRET}
