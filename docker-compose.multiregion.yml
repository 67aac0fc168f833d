# Three regions on one machine, to try idemesh: see docs/how-to/deploying.md.
# Its passwords are public, so its ports are published on loopback only.
name: idemesh

x-database: &database
  image: postgres:17.6-alpine
  command: [postgres, -c, wal_level=logical]
  environment: {POSTGRES_PASSWORD: postgres}
  healthcheck:
    # Over TCP, as the server that runs init.sql already answers on the socket.
    test: [CMD, pg_isready, --host, 127.0.0.1]
    interval: 2s
    retries: 60

x-idemesh: &idemesh
  build: {context: ., dockerfile: deploy/Dockerfile, target: idemesh}
  volumes: [./deploy/compose/idemesh.yaml:/etc/idemesh/idemesh.yaml:ro]
  read_only: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges:true]

x-secrets: &secrets
  IDEMESH_SECRET: a-public-secret-for-trying-idemesh-only
  IDEMESH_TOKEN: try-idemesh
  WEBHOOK_SECRET: &webhook-secret whsec_YS1wdWJsaWMtd2ViaG9vay1zZWNyZXQtZm9yLXRyeWluZw==

x-migrate: &migrate
  <<: *idemesh
  command: [migrate, --database, "postgres://app:app@db:5432/app"]

x-agent: &agent
  <<: *idemesh
  command: [run]
  stop_grace_period: 80s
  healthcheck:
    test: [CMD, wget, -qO-, "http://127.0.0.1:7070/readyz"]
    interval: 2s
    retries: 60

x-payments: &payments
  build: {context: ., dockerfile: deploy/Dockerfile, target: payments}
  read_only: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges:true]
  healthcheck:
    test: [CMD, wget, -qO-, "http://127.0.0.1:3000/healthz"]
    interval: 2s
    retries: 60

x-payments-settings: &payments-settings
  LISTEN: 0.0.0.0:3000
  DATABASE_URL: postgres://app:app@db:5432/app
  WEBHOOK_SECRET: *webhook-secret

services:
  db-us-east:
    <<: *database
    volumes: [./deploy/compose/init.sql:/docker-entrypoint-initdb.d/init.sql:ro, db-us-east:/var/lib/postgresql/data]
    networks:
      us-east: {aliases: [db]}
  migrate-us-east:
    <<: *migrate
    environment: {<<: *secrets, IDEMESH_REGION: us-east}
    networks: [us-east]
    depends_on:
      db-us-east: {condition: service_healthy}
  agent-us-east:
    <<: *agent
    environment: {<<: *secrets, IDEMESH_REGION: us-east}
    ports: ["127.0.0.1:7071:7070", "127.0.0.1:8081:8080"]
    networks:
      us-east: {}
      mesh: {aliases: [agent.us-east.mesh], ipv4_address: 172.29.70.12}
    depends_on:
      migrate-us-east: {condition: service_completed_successfully}
  payments-us-east:
    <<: *payments
    environment: {<<: *payments-settings, REGION: us-east}
    networks:
      us-east: {aliases: [payments]}
    depends_on:
      migrate-us-east: {condition: service_completed_successfully}

  db-eu-west:
    <<: *database
    volumes: [./deploy/compose/init.sql:/docker-entrypoint-initdb.d/init.sql:ro, db-eu-west:/var/lib/postgresql/data]
    networks:
      eu-west: {aliases: [db]}
  migrate-eu-west:
    <<: *migrate
    environment: {<<: *secrets, IDEMESH_REGION: eu-west}
    networks: [eu-west]
    depends_on:
      db-eu-west: {condition: service_healthy}
  agent-eu-west:
    <<: *agent
    environment: {<<: *secrets, IDEMESH_REGION: eu-west}
    ports: ["127.0.0.1:7072:7070", "127.0.0.1:8082:8080"]
    networks:
      eu-west: {}
      mesh: {aliases: [agent.eu-west.mesh], ipv4_address: 172.29.70.22}
    depends_on:
      migrate-eu-west: {condition: service_completed_successfully}
  payments-eu-west:
    <<: *payments
    environment: {<<: *payments-settings, REGION: eu-west}
    networks:
      eu-west: {aliases: [payments]}
    depends_on:
      migrate-eu-west: {condition: service_completed_successfully}

  db-ap-south:
    <<: *database
    volumes: [./deploy/compose/init.sql:/docker-entrypoint-initdb.d/init.sql:ro, db-ap-south:/var/lib/postgresql/data]
    networks:
      ap-south: {aliases: [db]}
  migrate-ap-south:
    <<: *migrate
    environment: {<<: *secrets, IDEMESH_REGION: ap-south}
    networks: [ap-south]
    depends_on:
      db-ap-south: {condition: service_healthy}
  agent-ap-south:
    <<: *agent
    environment: {<<: *secrets, IDEMESH_REGION: ap-south}
    ports: ["127.0.0.1:7073:7070", "127.0.0.1:8083:8080"]
    networks:
      ap-south: {}
      mesh: {aliases: [agent.ap-south.mesh], ipv4_address: 172.29.70.32}
    depends_on:
      migrate-ap-south: {condition: service_completed_successfully}
  payments-ap-south:
    <<: *payments
    environment: {<<: *payments-settings, REGION: ap-south}
    networks:
      ap-south: {aliases: [payments]}
    depends_on:
      migrate-ap-south: {condition: service_completed_successfully}

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./deploy/compose/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./deploy/prometheus/rules.yml:/etc/prometheus/rules.yml:ro
    ports: ["127.0.0.1:9090:9090"]
    # It scrapes inside each region, and so still sees one that is cut off.
    networks: [us-east, eu-west, ap-south, monitoring]
    healthcheck:
      test: [CMD, wget, -qO-, "http://127.0.0.1:9090/-/ready"]
      interval: 2s
      retries: 60
  grafana:
    image: grafana/grafana:12.3.1
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/idemesh.json
    volumes:
      - ./deploy/compose/grafana/datasources.yml:/etc/grafana/provisioning/datasources/idemesh.yml:ro
      - ./deploy/compose/grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/idemesh.yml:ro
      - ./deploy/grafana/dashboard.json:/etc/grafana/dashboards/idemesh.json:ro
    ports: ["127.0.0.1:3000:3000"]
    networks: [monitoring]
    depends_on:
      prometheus: {condition: service_healthy}
    healthcheck:
      test: [CMD, wget, -qO-, "http://127.0.0.1:3000/api/health"]
      interval: 2s
      retries: 60

networks:
  us-east:
  eu-west:
  ap-south:
  monitoring:
  # Only the agents join it. Their addresses are fixed because gossip advertises an
  # IP address, which must be the same after deploy/compose/link.sh heals a cut.
  mesh:
    internal: true
    ipam:
      config: [{subnet: 172.29.70.0/24}]

volumes:
  db-us-east:
  db-eu-west:
  db-ap-south:
