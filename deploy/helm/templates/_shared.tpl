{{- define "idemesh.labels" -}}
app.kubernetes.io/name: idemesh
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "idemesh.agentLabels" -}}
{{ include "idemesh.labels" . }}
app.kubernetes.io/component: agent
{{- end }}

{{- define "idemesh.config" -}}
{{- if not (hasKey .Values.config.regions .Values.region) }}
{{- fail (printf "region is %s, but config.regions has only %s" .Values.region (keys .Values.config.regions | sortAlpha | join ", ")) }}
{{- end -}}
region: {{ .Values.region | quote }}
listen: {agent: "0.0.0.0:7070", gossip: "0.0.0.0:7946", gateway: "0.0.0.0:8080"}
{{ toYaml .Values.config }}
{{- end }}

{{- define "idemesh.annotations" -}}
checksum/config: {{ include "idemesh.config" . | sha256sum | quote }}
{{- with .Values.podAnnotations }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- define "idemesh.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  fsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
{{- with .Values.podSpec }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- /* It ends in volumeMounts, so that a container can add its own. */}}
{{- define "idemesh.container" -}}
image: {{ .Values.image | quote }}
resources: {{- toYaml .Values.resources | nindent 2 }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
volumeMounts:
  - {name: config, mountPath: /etc/idemesh, readOnly: true}
  {{- with .Values.volumeMounts }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}
