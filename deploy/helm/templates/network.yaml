apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}
  labels: {{- include "idemesh.agentLabels" . | nindent 4 }}
  {{- with .Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with .Values.service.spec }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
  selector: {{- include "idemesh.agentLabels" . | nindent 4 }}
  # Gossip does without UDP, which many load balancers cannot carry beside TCP.
  ports:
    - {name: agent, port: 7070, targetPort: agent}
    - {name: gossip, port: 7946, targetPort: gossip}
    - {name: gateway, port: 8080, targetPort: gateway}
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ .Release.Name }}
  labels: {{- include "idemesh.agentLabels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "idemesh.agentLabels" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: agent}, {port: gossip}]
      from: {{- toYaml .Values.networkPolicy.agentFrom | nindent 8 }}
    - ports: [{port: gateway}]
      from: {{- toYaml .Values.networkPolicy.gatewayFrom | nindent 8 }}
{{- end }}
