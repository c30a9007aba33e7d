# Prometheus alert rules for one cluster, whose nodes are scraped as the job "pcnode".
# Each runbook is a heading in docs/operations.md.
groups:
  - name: pcnode
    rules:
      - alert: PcnodeNoMajority
        expr: max by (job) (pcnode_ready) == 0 or max by (job) (up{job="pcnode"}) == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: No node is in touch with a majority, so nothing commits and prepared branches keep their locks.
          runbook: docs/operations.md#pcnodenomajority

      - alert: PcnodeNodeDown
        expr: up{job="pcnode"} == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          runbook: docs/operations.md#pcnodenodedown

      - alert: PcnodePeerUnreachable
        expr: pcnode_peers_up < pcnode_members - 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is not in touch with every other member."
          runbook: docs/operations.md#pcnodepeerunreachable

      - alert: PcnodeInDoubt
        # A node that has lost a resource goes by its last listing, so one that has not knows better.
        expr: |
          max by (job, resource) (
            pcnode_in_doubt_oldest_age_seconds
              unless (pcnode_resource_up == 0 and on (job, resource) pcnode_resource_up == 1)
          ) > 60
        labels:
          severity: critical
        annotations:
          summary: "A branch in {{ $labels.resource }} has been prepared for {{ $value | humanizeDuration }}, and holds its locks."
          runbook: docs/operations.md#pcnodeindoubt

      - alert: PcnodeResourceUnreachable
        expr: pcnode_resource_up == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot list {{ $labels.resource }}, so it could not finish a branch there."
          runbook: docs/operations.md#pcnoderesourceunreachable

      - alert: PcnodeDamage
        expr: max by (job, resource) (pcnode_resource_damaged_branches_total) > 0
        labels:
          severity: critical
        annotations:
          summary: "A branch in {{ $labels.resource }} was lost, or finished against its transaction's outcome."
          runbook: docs/operations.md#pcnodedamage

      - alert: PcnodeBranchHeld
        expr: max by (job, resource) (pcnode_resource_held_branches) > 0
        labels:
          severity: critical
        annotations:
          summary: "A branch in {{ $labels.resource }} waits for an operator, after a failover or a restore."
          runbook: docs/operations.md#pcnodebranchheld

      - alert: PcnodeForeignBranches
        # Another cluster that is alive has branches in passing, and seldom in every listing.
        expr: max by (job, resource) (pcnode_resource_foreign_branches) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.resource }} holds prepared branches of another cluster, which this one leaves alone."
          runbook: docs/operations.md#pcnodeforeignbranches

      - alert: PcnodeRefusing
        expr: pcnode_refusing == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} refuses new transactions ({{ $labels.reason }})."
          runbook: docs/operations.md#pcnoderefusing

      - alert: PcnodeDiskLow
        expr: pcnode_disk_free_bytes < 2 * pcnode_disk_needed_bytes + 512 * 1024 * 1024
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanize1024 }}B of disk left."
          runbook: docs/operations.md#pcnodedisklow

      - alert: PcnodeStalled
        expr: pcnode_loop_stall_seconds > 10
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has taken no vote for {{ $value | humanizeDuration }}, most likely waiting for its disk."
          runbook: docs/operations.md#pcnodestalled

      - alert: PcnodeSlowSync
        expr: histogram_quantile(0.99, rate(pcnode_store_sync_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "One sync in a hundred on {{ $labels.instance }} takes over 100 ms."
          runbook: docs/operations.md#pcnodeslowsync

      - alert: PcnodeUnknownOutcomes
        expr: sum by (job) (increase(pcnode_transactions_total{outcome="unknown"}[10m])) > 0
        labels:
          severity: warning
        annotations:
          summary: Applications were told that an outcome is unknown.
          runbook: docs/operations.md#pcnodeunknownoutcomes

      - alert: PcnodeManyAborts
        expr: |
          sum by (job) (rate(pcnode_transactions_total{outcome="aborted", reason!="application"}[5m]))
            / sum by (job) (rate(pcnode_transactions_total[5m])) > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of transactions abort without their applications asking."
          runbook: docs/operations.md#pcnodemanyaborts

      - alert: PcnodeForgettingLags
        expr: max by (job) (pcnode_forgetting_lag_seconds) > 3600
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Outcomes are being kept for over an hour past the retention, so the stores grow.
          runbook: docs/operations.md#pcnodeforgettinglags

      - alert: PcnodeCertificateExpiring
        expr: pcnode_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels:
          severity: warning
        annotations:
          summary: "The certificate of {{ $labels.instance }}, or its CA's, has under 30 days left."
          runbook: docs/operations.md#pcnodecertificateexpiring

      - alert: PcnodeVersionsDiffer
        expr: count by (job) (count by (job, version) (pcnode_build_info)) > 1
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: The nodes have run different versions for an hour.
          runbook: docs/operations.md#pcnodeversionsdiffer
