{{- define "ampd.name" -}}
{{ ternary .Release.Name (printf "%s-ampd" .Release.Name) (contains "ampd" .Release.Name) | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "ampd.selector" -}}
app.kubernetes.io/name: ampd
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "ampd.labels" -}}
{{ include "ampd.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}
