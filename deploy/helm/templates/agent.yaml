{{- $scheme := empty .Values.config.tls | ternary "HTTP" "HTTPS" -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}
  labels: {{- include "idemesh.agentLabels" . | nindent 4 }}
data:
  idemesh.yaml: | {{- include "idemesh.config" . | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}
  labels: {{- include "idemesh.agentLabels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  # An old agent stops only once a new one has served for a while.
  minReadySeconds: 5
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {{- include "idemesh.agentLabels" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "idemesh.agentLabels" . | nindent 8 }}
      annotations: {{- include "idemesh.annotations" . | nindent 8 }}
    spec:
      {{- include "idemesh.pod" . | nindent 6 }}
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      # Agents share a node only if no other can take one, as while it is drained.
      topologySpreadConstraints:
        {{- range $key, $otherwise := dict "kubernetes.io/hostname" "DoNotSchedule" "topology.kubernetes.io/zone" "ScheduleAnyway" }}
        - topologyKey: {{ $key }}
          whenUnsatisfiable: {{ $otherwise }}
          maxSkew: 1
          nodeTaintsPolicy: Honor
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {{- include "idemesh.agentLabels" $ | nindent 14 }}
        {{- end }}
      containers:
        - name: agent
          args: [run, --log-format, json]
          envFrom:
            - secretRef: {name: {{ .Values.secrets.env | quote }}}
          ports:
            - {name: agent, containerPort: 7070}
            - {name: gossip, containerPort: 7946}
            - {name: gateway, containerPort: 8080}
          livenessProbe:
            httpGet: {path: /healthz, port: agent, scheme: {{ $scheme }}}
            timeoutSeconds: 5
          # Not /readyz, which would take every agent out of the Service when the database is down.
          readinessProbe:
            httpGet: {path: /servingz, port: agent, scheme: {{ $scheme }}}
            periodSeconds: 5
            timeoutSeconds: 5
          # The Service needs a moment to stop sending requests here.
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}
          {{- include "idemesh.container" . | nindent 10 }}
            {{- if .Values.config.tls }}
            - {name: tls, mountPath: /etc/idemesh-tls, readOnly: true}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ .Release.Name }}}
        {{- if .Values.config.tls }}
        - name: tls
          secret: {secretName: {{ .Values.secrets.tls | quote }}, defaultMode: 288} # 0440
        {{- end }}
        {{- with .Values.volumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ .Release.Name }}
  labels: {{- include "idemesh.agentLabels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "idemesh.agentLabels" . | nindent 6 }}
