{{- $hasAppArmorField := semverCompare ">=1.30.0-0" .Capabilities.KubeVersion.Version -}}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "ampd.metadata" (list . dict) | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "ampd.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "ampd.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}{{ toYaml . | nindent 8 }}{{ end }}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: {{ .Values.port | quote }}
        # ampd reads its rules once, so a change to them must restart it.
        checksum/rules: {{ sha256sum .Values.rules | quote }}
        {{- if not $hasAppArmorField }}
        container.apparmor.security.beta.kubernetes.io/ampd: unconfined
        {{- end }}
        {{- with .Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      hostPID: true
      automountServiceAccountToken: false
      priorityClassName: {{ .Values.priorityClassName | quote }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      containers:
        - name: ampd
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - --all
            - --metrics=*:{{ .Values.port }}
            {{- if not .Values.exposeCode }}
            - --metrics-private-code
            {{- end }}
            {{- if .Values.advise }}
            - --advise
            {{- end }}
            {{- if .Values.rules }}
            - --rules=/etc/ampd/rules.toml
            {{- end }}
            {{- range .Values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: {{ .Values.port }}}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 30
            timeoutSeconds: 10
          resources: {{ toJson .Values.resources }}
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
            # The usual profiles forbid looking at another container's processes.
            {{- if $hasAppArmorField }}
            appArmorProfile: {type: Unconfined}
            {{- end }}
            seLinuxOptions: {type: spc_t}
            capabilities:
              drop: [ALL]
              add:
                # To load the probes.
                - BPF
                - PERFMON
                # To read other processes' binaries and their runtimes' memory.
                - SYS_PTRACE
                - DAC_READ_SEARCH
                - CHECKPOINT_RESTORE
                # To open their debug files with no more rights than they have.
                - SETUID
                - SETGID
                {{- if .Values.advise }}
                # To drop pages that they have mapped, and to read ahead without changing access times.
                - SYS_NICE
                - FOWNER
                # For the helper that reads ahead to leave this pod's cgroup namespace.
                - SYS_ADMIN
                {{- end }}
          volumeMounts:
            # To read ahead, a helper joins the reader's cgroup, so that it pays for the pages.
            - {name: cgroups, mountPath: /sys/fs/cgroup, readOnly: {{ not .Values.advise }}}
            - {name: container-names, mountPath: /var/log/containers, readOnly: true}
            {{- if .Values.advise }}
            - {name: advice-lock, mountPath: /run/ampd}
            {{- end }}
            {{- if .Values.rules }}
            - {name: rules, mountPath: /etc/ampd, readOnly: true}
            {{- end }}
      volumes:
        - name: cgroups
          hostPath: {path: /sys/fs/cgroup, type: Directory}
        # It holds only links, whose names are all that ampd reads. The logs are not mounted.
        - name: container-names
          hostPath: {path: /var/log/containers, type: DirectoryOrCreate}
        {{- if .Values.advise }}
        - name: advice-lock
          hostPath: {path: /run/ampd, type: DirectoryOrCreate}
        {{- end }}
        {{- if .Values.rules }}
        - name: rules
          configMap: {name: {{ include "ampd.name" . }}}
        {{- end }}
