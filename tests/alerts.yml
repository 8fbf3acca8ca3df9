# For `promtool test rules`: one pod that sets off each alert, beside one that sets off none.
rule_files: [../packaging/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'ampd_cgroup_finding{k8s_pod_name="db",kind="loop"}', values: 1x90}
      - {series: 'ampd_cgroup_finding{k8s_pod_name="web",kind="cold-start"}', values: 1x90}
      - {series: 'ampd_cgroup_disk_wait_seconds_total{k8s_pod_name="db"}', values: 0+30x90}
      - {series: 'ampd_cgroup_disk_wait_seconds_total{k8s_pod_name="web"}', values: 9x90}
      - {series: 'ampd_cgroup_memory_needed_bytes{k8s_pod_name="db"}', values: 120x90}
      - {series: 'ampd_cgroup_memory_limit_bytes{k8s_pod_name="db"}', values: 100x90}
      - {series: 'ampd_cgroup_estimated_saved_bytes{k8s_pod_name="db"}', values: 0-100000000x90}
      - {series: 'ampd_cgroup_estimated_saved_bytes{k8s_pod_name="web"}', values: 0-1000x90}
      - {series: 'ampd_probe_up{instance="a",probe="reads"}', values: 0x90}
      - {series: 'ampd_probe_up{instance="b",probe="reads"}', values: 1x90}
    alert_rule_test:
      - alertname: AmpdCgroupWaitsForDisk
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, k8s_pod_name: db, kind: loop}
            exp_annotations: {summary: db waits for disk 50% of a thread's time. The finding is loop.}
      - alertname: AmpdCgroupJustShortOfMemory
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: info, k8s_pod_name: db}
            exp_annotations: {summary: db would stop re-reading with 120% of its memory limit.}
      - alertname: AmpdAdviceLoses
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, k8s_pod_name: db}
            exp_annotations: {summary: Advice is adding to the disk reads of db. Exclude it with a rule.}
      - alertname: AmpdSeesTooLittle
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: info, instance: a}
            exp_annotations: {summary: "ampd on a lacks a probe or loses events, so its counts are low."}
