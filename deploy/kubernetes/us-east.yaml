---
# Source: idemesh/templates/agent.yaml
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: idemesh
  labels:
    app.kubernetes.io/name: idemesh
    app.kubernetes.io/instance: "idemesh"
    app.kubernetes.io/component: agent
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: idemesh
      app.kubernetes.io/instance: "idemesh"
      app.kubernetes.io/component: agent

---
# Source: idemesh/templates/agent.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: idemesh
  labels:
    app.kubernetes.io/name: idemesh
    app.kubernetes.io/instance: "idemesh"
    app.kubernetes.io/component: agent
data:
  idemesh.yaml: |
    region: "us-east"
    listen: {agent: "0.0.0.0:7070", gossip: "0.0.0.0:7946", gateway: "0.0.0.0:8080"}
    admin_token: ${IDEMESH_TOKEN}
    gateway:
      routes:
      - match: POST /payments
        mode: route
        require_key: true
        scope: payment
      tenant:
        header: X-Tenant-ID
      upstream: http://payments.default.svc:3000
    regions:
      eu-west:
        agent: https://agent.eu-west.example:7070
        database: postgres://idemesh@db.eu-west.example:5432/app
        gateway: https://agent.eu-west.example:8080
        gossip: agent.eu-west.example:7946
      us-east:
        agent: https://agent.us-east.example:7070
        database: postgres://idemesh@db.us-east.example:5432/app
        gateway: https://agent.us-east.example:8080
        gossip: agent.us-east.example:7946
    secret: ${IDEMESH_SECRET}
    table:
      effect: response.charge_id
    tls:
      ca: /etc/idemesh-tls/ca.crt
      cert: /etc/idemesh-tls/tls.crt
      client_ca: /etc/idemesh-tls/ca.crt
      key: /etc/idemesh-tls/tls.key
---
# Source: idemesh/templates/network.yaml
apiVersion: v1
kind: Service
metadata:
  name: idemesh
  labels:
    app.kubernetes.io/name: idemesh
    app.kubernetes.io/instance: "idemesh"
    app.kubernetes.io/component: agent
spec:
  loadBalancerSourceRanges:
  - 10.0.0.0/8
  type: LoadBalancer
  selector:
    app.kubernetes.io/name: idemesh
    app.kubernetes.io/instance: "idemesh"
    app.kubernetes.io/component: agent
  # Gossip does without UDP, which many load balancers cannot carry beside TCP.
  ports:
    - {name: agent, port: 7070, targetPort: agent}
    - {name: gossip, port: 7946, targetPort: gossip}
    - {name: gateway, port: 8080, targetPort: gateway}

---
# Source: idemesh/templates/agent.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: idemesh
  labels:
    app.kubernetes.io/name: idemesh
    app.kubernetes.io/instance: "idemesh"
    app.kubernetes.io/component: agent
spec:
  replicas: 2
  # An old agent stops only once a new one has served for a while.
  minReadySeconds: 5
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels:
      app.kubernetes.io/name: idemesh
      app.kubernetes.io/instance: "idemesh"
      app.kubernetes.io/component: agent
  template:
    metadata:
      labels:
        app.kubernetes.io/name: idemesh
        app.kubernetes.io/instance: "idemesh"
        app.kubernetes.io/component: agent
      annotations:
        checksum/config: "245e8791a56f5df4db4e66455bd5506dbdc6ea39827feed6b8948a0f7ed6fc4f"
        prometheus.io/port: "7070"
        prometheus.io/scheme: https
        prometheus.io/scrape: "true"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      terminationGracePeriodSeconds: 85
      # Agents share a node only if no other can take one, as while it is drained.
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: DoNotSchedule
          maxSkew: 1
          nodeTaintsPolicy: Honor
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: idemesh
              app.kubernetes.io/instance: "idemesh"
              app.kubernetes.io/component: agent
        - topologyKey: topology.kubernetes.io/zone
          whenUnsatisfiable: ScheduleAnyway
          maxSkew: 1
          nodeTaintsPolicy: Honor
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: idemesh
              app.kubernetes.io/instance: "idemesh"
              app.kubernetes.io/component: agent
      containers:
        - name: agent
          args: [run, --log-format, json]
          envFrom:
            - secretRef: {name: "idemesh"}
          ports:
            - {name: agent, containerPort: 7070}
            - {name: gossip, containerPort: 7946}
            - {name: gateway, containerPort: 8080}
          livenessProbe:
            httpGet: {path: /healthz, port: agent, scheme: HTTPS}
            timeoutSeconds: 5
          # Not /readyz, which would take every agent out of the Service when the database is down.
          readinessProbe:
            httpGet: {path: /servingz, port: agent, scheme: HTTPS}
            periodSeconds: 5
            timeoutSeconds: 5
          # The Service needs a moment to stop sending requests here.
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}
          image: "registry.example/idemesh:v0.1.0"
          resources:
            limits:
              memory: 1Gi
            requests:
              cpu: 250m
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/idemesh, readOnly: true}
            - {name: tls, mountPath: /etc/idemesh-tls, readOnly: true}
      volumes:
        - name: config
          configMap: {name: idemesh}
        - name: tls
          secret: {secretName: "idemesh-tls", defaultMode: 288} # 0440
---
# Source: idemesh/templates/migrate.yaml
# The agents' own copy changes only once migrate has accepted this one.
apiVersion: v1
kind: ConfigMap
metadata:
  name: idemesh-migrate
  labels:
    app.kubernetes.io/name: idemesh
    app.kubernetes.io/instance: "idemesh"
  annotations:
    helm.sh/hook: pre-install,pre-upgrade,pre-rollback
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-weight: "-1"
data:
  idemesh.yaml: |
    region: "us-east"
    listen: {agent: "0.0.0.0:7070", gossip: "0.0.0.0:7946", gateway: "0.0.0.0:8080"}
    admin_token: ${IDEMESH_TOKEN}
    gateway:
      routes:
      - match: POST /payments
        mode: route
        require_key: true
        scope: payment
      tenant:
        header: X-Tenant-ID
      upstream: http://payments.default.svc:3000
    regions:
      eu-west:
        agent: https://agent.eu-west.example:7070
        database: postgres://idemesh@db.eu-west.example:5432/app
        gateway: https://agent.eu-west.example:8080
        gossip: agent.eu-west.example:7946
      us-east:
        agent: https://agent.us-east.example:7070
        database: postgres://idemesh@db.us-east.example:5432/app
        gateway: https://agent.us-east.example:8080
        gossip: agent.us-east.example:7946
    secret: ${IDEMESH_SECRET}
    table:
      effect: response.charge_id
    tls:
      ca: /etc/idemesh-tls/ca.crt
      cert: /etc/idemesh-tls/tls.crt
      client_ca: /etc/idemesh-tls/ca.crt
      key: /etc/idemesh-tls/tls.key
---
# Source: idemesh/templates/migrate.yaml
apiVersion: batch/v1
kind: Job
metadata:
  # A Job cannot be changed, so another image or configuration needs another name.
  name: idemesh-migrate-711705bf
  labels:
    app.kubernetes.io/name: idemesh
    app.kubernetes.io/instance: "idemesh"
  annotations:
    helm.sh/hook: pre-install,pre-upgrade,pre-rollback
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 1
  ttlSecondsAfterFinished: 3600
  template:
    metadata:
      labels:
        app.kubernetes.io/name: idemesh
        app.kubernetes.io/instance: "idemesh"
        app.kubernetes.io/component: migrate
      annotations:
        checksum/config: "245e8791a56f5df4db4e66455bd5506dbdc6ea39827feed6b8948a0f7ed6fc4f"
        prometheus.io/port: "7070"
        prometheus.io/scheme: https
        prometheus.io/scrape: "true"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      restartPolicy: Never
      containers:
        - name: migrate
          args: [migrate, --database, $(OWNER_URL)]
          # It also connects as the agent's role, which makes the slot.
          envFrom:
            - secretRef: {name: "idemesh"}
            - secretRef: {name: "idemesh-owner"}
          image: "registry.example/idemesh:v0.1.0"
          resources:
            limits:
              memory: 1Gi
            requests:
              cpu: 250m
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/idemesh, readOnly: true}
      volumes:
        - name: config
          configMap: {name: idemesh-migrate}

