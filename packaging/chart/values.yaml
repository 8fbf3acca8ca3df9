image:
  # `cargo xtask package` builds it under this name.
  repository: localhost/ampd
  # The chart's own version, unless it is set.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Whether to advise the kernel as well as profile.
advise: false
# The text of a rules file.
rules: ""
# More flags, such as --cpu-budget=5 or --metrics-paths.
extraArgs: []

# For /metrics, /debug/pprof/ and /healthz.
port: 9464
# Whether whatever can reach the pod may read profiles and the names of every container's functions.
# If not, it gets health and totals, and the rest needs `kubectl port-forward`.
exposeCode: false

# For the Prometheus Operator. Give each the labels by which your Prometheus selects it.
podMonitor: {enabled: false, labels: {}}
prometheusRule: {enabled: false, labels: {}}
# dashboard.json in a ConfigMap, for Grafana's sidecar.
dashboard: {enabled: false, labels: {grafana_dashboard: "1"}}

resources:
  requests:
    cpu: 50m
    memory: 128Mi
  limits:
    cpu: "1"
    memory: 384Mi

podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector:
  kubernetes.io/os: linux
tolerations:
  - operator: Exists
