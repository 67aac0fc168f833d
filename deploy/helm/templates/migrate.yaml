{{- define "idemesh.migratePod" -}}
metadata:
  labels: {{- include "idemesh.labels" . | nindent 4 }}
    app.kubernetes.io/component: migrate
  annotations: {{- include "idemesh.annotations" . | nindent 4 }}
spec:
  {{- include "idemesh.pod" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: migrate
      args: [migrate, --database, $(OWNER_URL)]
      # It also connects as the agent's role, which makes the slot.
      envFrom:
        - secretRef: {name: {{ .Values.secrets.env | quote }}}
        - secretRef: {name: {{ .Values.secrets.owner | quote }}}
      {{- include "idemesh.container" . | nindent 6 }}
  volumes:
    - name: config
      configMap: {name: {{ .Release.Name }}-migrate}
    {{- with .Values.volumes }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}

{{- define "idemesh.hook" -}}
helm.sh/hook: pre-install,pre-upgrade,pre-rollback
helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}

{{- $pod := include "idemesh.migratePod" . -}}
# The agents' own copy changes only once migrate has accepted this one.
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}-migrate
  labels: {{- include "idemesh.labels" . | nindent 4 }}
  annotations: {{- include "idemesh.hook" . | nindent 4 }}
    helm.sh/hook-weight: "-1"
data:
  idemesh.yaml: | {{- include "idemesh.config" . | nindent 4 }}
---
apiVersion: batch/v1
kind: Job
metadata:
  # A Job cannot be changed, so another image or configuration needs another name.
  name: {{ .Release.Name | trunc 45 }}-migrate-{{ sha256sum $pod | trunc 8 }}
  labels: {{- include "idemesh.labels" . | nindent 4 }}
  annotations: {{- include "idemesh.hook" . | nindent 4 }}
spec:
  backoffLimit: 1
  ttlSecondsAfterFinished: 3600
  template: {{- $pod | nindent 4 }}
