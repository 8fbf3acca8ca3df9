{{- if .Values.rules }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "ampd.metadata" (list . dict) | nindent 2 }}
data:
  rules.toml: {{ .Values.rules | quote }}
{{- end }}
