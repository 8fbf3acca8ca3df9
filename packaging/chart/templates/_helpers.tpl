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

{{- /* Takes the chart's scope, more labels, and any ending for the name. */}}
{{- define "ampd.metadata" -}}
{{- $top := first . -}}
name: {{ include "ampd.name" $top }}{{ slice . 2 | join "" }}
namespace: {{ $top.Release.Namespace | quote }}
labels:
  {{- include "ampd.labels" $top | nindent 2 }}
  {{- with index . 1 }}{{ toYaml . | nindent 2 }}{{ end }}
{{- end }}
