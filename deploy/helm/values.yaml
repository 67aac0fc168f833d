# One release is one region. docs/how-to/deploying.md has the steps.

# Required: the image that you built from deploy/Dockerfile, with its tag or digest.
image: ""
# Required: which of config.regions this is.
region: ""

# idemesh.yaml, as in docs/reference/configuration.md, without `region` and `listen`.
# It is stored in a ConfigMap, so write secrets as ${NAME}, and put them in secrets.env.
config:
  secret: ${IDEMESH_SECRET}
  admin_token: ${IDEMESH_TOKEN}
  # Set it to null only if your network encrypts and authenticates all traffic.
  tls:
    cert: /etc/idemesh-tls/tls.crt
    key: /etc/idemesh-tls/tls.key
    ca: /etc/idemesh-tls/ca.crt
    client_ca: /etc/idemesh-tls/ca.crt
  # Required.
  regions: {}

# The names of Secrets that you create.
secrets:
  # IDEMESH_SECRET, IDEMESH_TOKEN, the agent's PGPASSWORD, and any other variable of config.
  env: idemesh
  # OWNER_URL, the database's address with the owner's password. Only migrate gets it.
  owner: idemesh-owner
  # tls.crt, tls.key and ca.crt.
  tls: idemesh-tls

# All serve requests. One replicates, and the others stand by.
replicas: 2
resources:
  requests: {cpu: 250m, memory: 256Mi}
  limits: {memory: 1Gi}
# Allow 25 s more than the longest timeout of a route, so that a running payment can finish.
terminationGracePeriodSeconds: 85

# These go to the agents and to migrate.
podAnnotations: {}
# Any of imagePullSecrets, initContainers, nodeSelector, priorityClassName, serviceAccountName and tolerations.
podSpec: {}
# For a database's certificates or password file.
volumes: []
volumeMounts: []

service:
  annotations: {}
  # Any of type, externalTrafficPolicy, loadBalancerClass and loadBalancerSourceRanges.
  spec: {}

# These two need the Prometheus operator. Give them the labels that your Prometheus selects.
serviceMonitor:
  enabled: false
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# Who may connect, as lists of NetworkPolicy peers. The other regions belong in both.
networkPolicy:
  enabled: false
  # To ports 7070 and 7946: also Prometheus and operators.
  agentFrom: []
  # To port 8080: also whatever sends your API's requests.
  gatewayFrom: []
