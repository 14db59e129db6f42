# Alerts for rowback. docs/guides/runbook.md has a section for each, under its name.
# The coordinators of one deployment share a `job` label; so do its proxies.
groups:
  - name: rowback-transactions
    rules:
      - alert: RowbackBlocked
        expr: max by (job) (rowback_transactions{status="blocked"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Blocked rollbacks: {{ $value }}. Their rows stay locked until an operator acts."

      - alert: RowbackInDoubt
        expr: max by (job) (rowback_transactions{status="unknown"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Global transactions in doubt: {{ $value }}. An operator must settle them."

      - alert: RowbackOldTransaction
        expr: |
          max by (job) (rowback_oldest_transaction_age_seconds) > 600
            unless max by (job) (rowback_transactions{status=~"blocked|unknown"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A global transaction has been unfinished for {{ $value | humanizeDuration }}."

      - alert: RowbackUndoBacklog
        expr: max by (job) (rowback_undo_backlog_branches) > 10000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} branches wait for phase two."

      - alert: RowbackTimeouts
        expr: |
          sum by (job) (rate(rowback_transactions_decided_total{outcome="timed_out"}[5m]))
            / sum by (job) (rate(rowback_transactions_decided_total[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of global transactions time out."

      - alert: RowbackLockContention
        expr: |
          sum by (job) (rate(rowback_lock_timeouts_total[5m]) + rate(rowback_deadlocks_total[5m]))
            / sum by (job) (rate(rowback_transactions_begun_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Lock timeouts and deadlocks hit {{ $value | humanizePercentage }} of global transactions."

      - alert: RowbackFlowsStuck
        expr: max by (job, kind) (rowback_flows_stuck) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Flows of the kind {{ $labels.kind }} that repeat a call or are in doubt: {{ $value }}."

  - name: rowback-coordinator
    rules:
      - alert: RowbackNoLeader
        expr: max by (job) (rowback_coordinator_leader) == 0 or absent(rowback_coordinator_leader)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No coordinator leads, so nothing can be written under an xid, or decided.

      - alert: RowbackCoordinatorUnready
        expr: rowback_coordinator_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The coordinator {{ $labels.instance }} neither leads nor stands by."

      - alert: RowbackSlowStore
        expr: histogram_quantile(0.99, sum by (job, le) (rate(rowback_store_sync_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The slowest 1% of the store's writes take over {{ $value | humanizeDuration }}."

      - alert: RowbackNoProxies
        expr: rowback_proxies == 0 and rowback_coordinator_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No proxy is linked to the leader, {{ $labels.instance }}."

  - name: rowback-proxy
    rules:
      - alert: RowbackProxyUnlinked
        expr: rowback_proxy_coordinator_linked == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The proxy {{ $labels.instance }} has no link to a coordinator."

      - alert: RowbackDatabaseDown
        expr: rowback_proxy_database_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The proxy {{ $labels.instance }} cannot reach its database."

      - alert: RowbackWritesRefused
        expr: sum by (job, cause) (increase(rowback_proxy_refusals_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Statements under an xid are refused with error 1235, for the cause {{ $labels.cause }}."
