groups:
  - name: ampd
    rules:
      - alert: AmpdCgroupWaitsForDisk
        expr: |
          ampd_cgroup_finding
            * ignoring (kind) group_left () rate(ampd_cgroup_disk_wait_seconds_total[10m]) > 0.2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ or $labels.k8s_pod_name $labels.process_linux_cgroup }} waits for disk
            {{ $value | humanizePercentage }} of a thread's time. The finding is {{ $labels.kind }}.

      - alert: AmpdCgroupJustShortOfMemory
        expr: |
          ampd_cgroup_memory_needed_bytes / ampd_cgroup_memory_limit_bytes > 1 < 1.5
            and rate(ampd_cgroup_disk_wait_seconds_total[10m]) > 0.05
        for: 30m
        labels: {severity: info}
        annotations:
          summary: >-
            {{ or $labels.k8s_pod_name $labels.process_linux_cgroup }} would stop re-reading with
            {{ $value | humanizePercentage }} of its memory limit.

      - alert: AmpdAdviceLoses
        expr: delta(ampd_cgroup_estimated_saved_bytes[30m]) < -1024 ^ 3
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: >-
            Advice is adding to the disk reads of
            {{ or $labels.k8s_pod_name $labels.process_linux_cgroup }}. Exclude it with a rule.

      - alert: AmpdSeesTooLittle
        expr: min without (probe) (ampd_probe_up) == 0 or rate(ampd_events_lost_total[10m]) > 100
        for: 15m
        labels: {severity: info}
        annotations:
          summary: ampd on {{ $labels.instance }} lacks a probe or loses events, so its counts are low.
