{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ .Release.Name }}
  labels: {{- merge (include "idemesh.labels" . | fromYaml) .Values.serviceMonitor.labels | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "idemesh.agentLabels" . | nindent 6 }}
  endpoints:
    - port: agent
      interval: 15s
      # The rules tell agents apart by instance, and two clusters may use the same Pod addresses.
      relabelings:
        - {sourceLabels: [__meta_kubernetes_pod_name], targetLabel: instance}
      {{- if .Values.config.tls }}
      scheme: https
      tlsConfig:
        serverName: {{ (dig .Values.region "agent" "" .Values.config.regions | urlParse).hostname | quote }}
        ca:
          secret: {name: {{ .Values.secrets.tls | quote }}, key: ca.crt}
      {{- end }}
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ .Release.Name }}
  labels: {{- merge (include "idemesh.labels" . | fromYaml) .Values.prometheusRule.labels | toYaml | nindent 4 }}
spec: {{- .Files.Get "rules.yml" | required "rules.yml is a link to deploy/prometheus/rules.yml: copy the chart with cp -RL" | nindent 2 }}
{{- end }}
