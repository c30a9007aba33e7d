# promtool test rules alerts_test.yml
# Each alert is silent at the first time, and fires at the second. Samples are a minute apart.
rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - series: 'up{job="pcnode", instance="n1"}'
        values: 1x9
      - series: 'pcnode_ready{job="pcnode", instance="n1"}'
        values: 1x2 0x6
      - series: 'pcnode_ready{job="pcnode", instance="n2"}'
        values: 0x9
    alert_rule_test:
      - {alertname: PcnodeNoMajority, eval_time: 2m}
      - alertname: PcnodeNoMajority
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, job: pcnode}
            exp_annotations:
              summary: No node is in touch with a majority, so nothing commits and prepared branches keep their locks.
              runbook: docs/operations.md#pcnodenomajority

  - interval: 1m
    input_series:
      - series: 'up{job="pcnode", instance="n1"}'
        values: 1x2 0x6
    alert_rule_test:
      - {alertname: PcnodeNoMajority, eval_time: 2m}
      - alertname: PcnodeNoMajority
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, job: pcnode}
            exp_annotations:
              summary: No node is in touch with a majority, so nothing commits and prepared branches keep their locks.
              runbook: docs/operations.md#pcnodenomajority

  - interval: 1m
    input_series:
      - series: 'up{job="pcnode", instance="n1"}'
        values: 1 0x9
    alert_rule_test:
      - {alertname: PcnodeNodeDown, eval_time: 2m}
      - alertname: PcnodeNodeDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: pcnode, instance: n1}
            exp_annotations:
              summary: n1 does not answer.
              runbook: docs/operations.md#pcnodenodedown

  - interval: 1m
    input_series:
      - series: 'pcnode_members{job="pcnode", instance="n1"}'
        values: 3x20
      - series: 'pcnode_peers_up{job="pcnode", instance="n1"}'
        values: 2x9 1x10
    alert_rule_test:
      - {alertname: PcnodePeerUnreachable, eval_time: 9m}
      - alertname: PcnodePeerUnreachable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: pcnode, instance: n1}
            exp_annotations:
              summary: n1 is not in touch with every other member.
              runbook: docs/operations.md#pcnodepeerunreachable

  - interval: 1m
    input_series:
      - series: 'pcnode_in_doubt_oldest_age_seconds{job="pcnode", instance="n1", resource="a"}'
        values: 0 30 90
      - series: 'pcnode_in_doubt_oldest_age_seconds{job="pcnode", instance="n2", resource="a"}'
        values: 0 0 80
    alert_rule_test:
      - {alertname: PcnodeInDoubt, eval_time: 1m}
      - alertname: PcnodeInDoubt
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: pcnode, resource: a}
            exp_annotations:
              summary: A branch in a has been prepared for 1m 30s, and holds its locks.
              runbook: docs/operations.md#pcnodeindoubt

  - interval: 1m
    input_series:
      - series: 'pcnode_resource_up{job="pcnode", instance="n1", resource="a"}'
        values: 1 0 1 0x3
    alert_rule_test:
      - {alertname: PcnodeResourceUnreachable, eval_time: 3m}
      - alertname: PcnodeResourceUnreachable
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: pcnode, instance: n1, resource: a}
            exp_annotations:
              summary: n1 cannot list a, so it could not finish a branch there.
              runbook: docs/operations.md#pcnoderesourceunreachable

  - interval: 1m
    input_series:
      - series: 'pcnode_resource_damaged_branches_total{job="pcnode", instance="n1", resource="a"}'
        values: 0 1x60
    alert_rule_test:
      - {alertname: PcnodeDamage, eval_time: 0m}
      - alertname: PcnodeDamage
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: critical, job: pcnode, resource: a}
            exp_annotations:
              summary: A branch in a was lost, or finished against its transaction's outcome.
              runbook: docs/operations.md#pcnodedamage

  - interval: 1m
    input_series:
      - series: 'pcnode_resource_held_branches{job="pcnode", instance="n1", resource="a"}'
        values: 0 1x4 0x4
    alert_rule_test:
      - {alertname: PcnodeBranchHeld, eval_time: 0m}
      - alertname: PcnodeBranchHeld
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, job: pcnode, resource: a}
            exp_annotations:
              summary: A branch in a waits for an operator, after a failover or a restore.
              runbook: docs/operations.md#pcnodebranchheld
      - {alertname: PcnodeBranchHeld, eval_time: 8m}

  - interval: 1m
    input_series:
      - series: 'pcnode_resource_foreign_branches{job="pcnode", instance="n1", resource="a"}'
        values: 1x9 0 1x20
    alert_rule_test:
      - {alertname: PcnodeForeignBranches, eval_time: 20m}
      - alertname: PcnodeForeignBranches
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning, job: pcnode, resource: a}
            exp_annotations:
              summary: a holds prepared branches of another cluster, which this one leaves alone.
              runbook: docs/operations.md#pcnodeforeignbranches

  - interval: 1m
    input_series:
      - series: 'pcnode_refusing{job="pcnode", instance="n1", reason="disk"}'
        values: 0 0 1 1
    alert_rule_test:
      - {alertname: PcnodeRefusing, eval_time: 2m}
      - alertname: PcnodeRefusing
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: pcnode, instance: n1, reason: disk}
            exp_annotations:
              summary: n1 refuses new transactions (disk).
              runbook: docs/operations.md#pcnoderefusing

  - interval: 1m
    input_series:
      - series: 'pcnode_disk_needed_bytes{job="pcnode", instance="n1"}'
        values: 100000000x20
      - series: 'pcnode_disk_free_bytes{job="pcnode", instance="n1"}'
        values: 1073741824x9 629145600x10
    alert_rule_test:
      - {alertname: PcnodeDiskLow, eval_time: 9m}
      - alertname: PcnodeDiskLow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: pcnode, instance: n1}
            exp_annotations:
              summary: n1 has 600MiB of disk left.
              runbook: docs/operations.md#pcnodedisklow

  - interval: 1m
    input_series:
      - series: 'pcnode_loop_stall_seconds{job="pcnode", instance="n1"}'
        values: 2 40
    alert_rule_test:
      - {alertname: PcnodeStalled, eval_time: 0m}
      - alertname: PcnodeStalled
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, job: pcnode, instance: n1}
            exp_annotations:
              summary: n1 has taken no vote for 40s, most likely waiting for its disk.
              runbook: docs/operations.md#pcnodestalled

  - interval: 1m
    input_series:
      - series: 'pcnode_store_sync_duration_seconds_bucket{job="pcnode", instance="n1", le="0.1"}'
        values: 0+100x20 2090+90x20
      - series: 'pcnode_store_sync_duration_seconds_bucket{job="pcnode", instance="n1", le="1"}'
        values: 0+100x41
      - series: 'pcnode_store_sync_duration_seconds_bucket{job="pcnode", instance="n1", le="+Inf"}'
        values: 0+100x41
    alert_rule_test:
      - {alertname: PcnodeSlowSync, eval_time: 20m}
      - alertname: PcnodeSlowSync
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: pcnode, instance: n1}
            exp_annotations:
              summary: One sync in a hundred on n1 takes over 100 ms.
              runbook: docs/operations.md#pcnodeslowsync

  - interval: 1m
    input_series:
      - series: 'pcnode_transactions_total{job="pcnode", instance="n1", outcome="unknown", reason="unavailable"}'
        values: 0x4 1x4
    alert_rule_test:
      - {alertname: PcnodeUnknownOutcomes, eval_time: 4m}
      - alertname: PcnodeUnknownOutcomes
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: pcnode}
            exp_annotations:
              summary: Applications were told that an outcome is unknown.
              runbook: docs/operations.md#pcnodeunknownoutcomes

  - interval: 1m
    input_series:
      - series: 'pcnode_transactions_total{job="pcnode", instance="n1", outcome="committed", reason="none"}'
        values: 0+60x40
      - series: 'pcnode_transactions_total{job="pcnode", instance="n1", outcome="aborted", reason="application"}'
        values: 0+30x40
      - series: 'pcnode_transactions_total{job="pcnode", instance="n1", outcome="aborted", reason="deadline"}'
        values: 0x19 10+10x20
    alert_rule_test:
      - {alertname: PcnodeManyAborts, eval_time: 19m}
      - alertname: PcnodeManyAborts
        eval_time: 38m
        exp_alerts:
          - exp_labels: {severity: warning, job: pcnode}
            exp_annotations:
              summary: 10% of transactions abort without their applications asking.
              runbook: docs/operations.md#pcnodemanyaborts

  - interval: 1m
    input_series:
      - series: 'pcnode_forgetting_lag_seconds{job="pcnode", instance="n1"}'
        values: 0+60x70
    alert_rule_test:
      - {alertname: PcnodeForgettingLags, eval_time: 1h}
      - alertname: PcnodeForgettingLags
        eval_time: 67m
        exp_alerts:
          - exp_labels: {severity: warning, job: pcnode}
            exp_annotations:
              summary: Outcomes are being kept for over an hour past the retention, so the stores grow.
              runbook: docs/operations.md#pcnodeforgettinglags

  - interval: 1m
    input_series:
      - series: 'pcnode_certificate_expiry_timestamp_seconds{job="pcnode", instance="n1"}'
        values: 2592120x5
    alert_rule_test:
      - {alertname: PcnodeCertificateExpiring, eval_time: 1m}
      - alertname: PcnodeCertificateExpiring
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: pcnode, instance: n1}
            exp_annotations:
              summary: The certificate of n1, or its CA's, has under 30 days left.
              runbook: docs/operations.md#pcnodecertificateexpiring

  - interval: 1m
    input_series:
      - series: 'pcnode_build_info{job="pcnode", instance="n1", version="v1.0.0"}'
        values: 1x70
      - series: 'pcnode_build_info{job="pcnode", instance="n2", version="v1.1.0"}'
        values: 1x70
    alert_rule_test:
      - {alertname: PcnodeVersionsDiffer, eval_time: 59m}
      - alertname: PcnodeVersionsDiffer
        eval_time: 61m
        exp_alerts:
          - exp_labels: {severity: warning, job: pcnode}
            exp_annotations:
              summary: The nodes have run different versions for an hour.
              runbook: docs/operations.md#pcnodeversionsdiffer

  - interval: 1m
    input_series:
      - series: 'pcnode_in_doubt_oldest_age_seconds{job="pcnode", instance="n1", resource="orders"}'
        values: 120x9
      - series: 'pcnode_resource_up{job="pcnode", instance="n1", resource="orders"}'
        values: 0x9
      - series: 'pcnode_resource_up{job="pcnode", instance="n2", resource="orders"}'
        values: 1x2 0x6
    alert_rule_test:
      - {alertname: PcnodeInDoubt, eval_time: 2m}
      - alertname: PcnodeInDoubt
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, job: pcnode, resource: orders}
            exp_annotations:
              summary: A branch in orders has been prepared for 2m 0s, and holds its locks.
              runbook: docs/operations.md#pcnodeindoubt
