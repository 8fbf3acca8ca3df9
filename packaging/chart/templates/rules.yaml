{{- if .Values.rules }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "ampd.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "ampd.labels" . | nindent 4 }}
data:
  rules.toml: {{ .Values.rules | quote }}
{{- end }}
