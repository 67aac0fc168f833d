apiVersion: apps/v1
kind: Deployment
metadata:
  name: idemesh
spec:
  replicas: 1
  # The new agent serves requests, and stands by to replicate, before the old one stops.
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/component: agent}
  template:
    metadata:
      labels: {app.kubernetes.io/component: agent}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/scheme: https
        prometheus.io/port: "7070"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      terminationGracePeriodSeconds: 85
      containers:
        - name: agent
          image: idemesh
          args: [run, --log-format, json]
          envFrom:
            - configMapRef: {name: idemesh-region}
            - secretRef: {name: idemesh}
          ports:
            - {name: agent, containerPort: 7070}
            - {name: gateway, containerPort: 8080}
            - {name: gossip-tcp, containerPort: 7946, protocol: TCP}
            - {name: gossip-udp, containerPort: 7946, protocol: UDP}
          livenessProbe:
            httpGet: {path: /healthz, port: agent, scheme: HTTPS}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: agent, scheme: HTTPS}
            periodSeconds: 5
            timeoutSeconds: 5
          # The Service needs a moment to stop sending requests here.
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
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
          secret: {secretName: idemesh-tls, defaultMode: 0440}
