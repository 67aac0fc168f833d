# Alerts for idemesh. They need no particular scrape configuration: the agents
# of one mesh share a job, and each agent names its own region.
# Each runbook_url is relative to this repository; prefix it with where you keep it.
groups:
  - name: idemesh
    rules:
      # Multiplying by one of these adds the region. The second also leaves out agents that stand by.
      - record: instance:idemesh_agent:info
        expr: max by (job, instance, region) (idemesh_build_info)
      - record: instance:idemesh_leader:info
        expr: instance:idemesh_agent:info and on (job, instance) idemesh_leader == 1

      # Of N regions, all record a conflict and N - 1 receive a key.
      - record: job:idemesh_conflicts_per_key:ratio1h
        expr: |
          sum by (job) (increase(idemesh_conflicts_total{kind!="copies_differ"}[1h]))
            / sum by (job) (increase(idemesh_replicated_keys_total[1h]))
            * (1 - 1 / (1 + max by (job) (count by (job, instance) (idemesh_replication_lag_seconds))))

      - alert: IdemeshNoLeader
        expr: max by (job, region) (max_over_time(idemesh_build_info[1d])) unless on (job, region) instance:idemesh_leader:info
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No agent replicates for {{ $labels.region }}."
          runbook_url: docs/runbook.md#no-leader

      # An SLO of zero means "always ask the peers". No lag can meet it, so one second takes its place.
      - alert: IdemeshLagPastSLO
        expr: |
          max by (job, region, peer) ((idemesh_replication_lag_seconds > on (job, instance) group_left ()
              (idemesh_lag_slo_seconds > 0 or idemesh_lag_slo_seconds + 1))
            * on (job, instance) group_left (region) instance:idemesh_leader:info)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.region }} lags {{ $labels.peer }} by more than the SLO."
          runbook_url: docs/runbook.md#lag-past-the-slo

      - alert: IdemeshStreamStopped
        expr: |
          max by (job, region, peer) (idemesh_stream_up
            * on (job, instance) group_left (region) instance:idemesh_leader:info) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.region }} cannot read {{ $labels.peer }}."
          runbook_url: docs/runbook.md#stream-stopped

      - alert: IdemeshCaptureBehind
        expr: |
          max by (job, region) (idemesh_capture_lag_seconds
            * on (job, instance) group_left (region) instance:idemesh_leader:info) > 30
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.region }} has not captured its writes of the last {{ $value | humanizeDuration }}."
          runbook_url: docs/runbook.md#capture-behind

      - alert: IdemeshRetainedWAL
        expr: |
          max by (job, region) ((idemesh_retained_wal_bytes > on (job, instance) group_left ()
              ((idemesh_retained_wal_limit_bytes > 0) / 2 or idemesh_retained_wal_limit_bytes + 5 * 2^30))
            * on (job, instance) group_left (region) instance:idemesh_leader:info)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.region }} keeps {{ $value | humanize1024 }}B of WAL for its slot."
          runbook_url: docs/runbook.md#retained-wal

      - alert: IdemeshSlotOnStandby
        expr: |
          max by (job, region) (idemesh_standby_retained_wal_bytes
            * on (job, instance) group_left (region) instance:idemesh_agent:info) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A standby of {{ $labels.region }} keeps {{ $value | humanize1024 }}B of WAL for a slot that nobody reads."
          runbook_url: docs/runbook.md#slot-on-a-standby

      - alert: IdemeshKeysSetAside
        expr: |
          max by (job, region) (idemesh_set_aside_keys
            * on (job, instance) group_left (region) instance:idemesh_leader:info) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.region }} cannot store {{ $value }} keys."
          runbook_url: docs/runbook.md#keys-set-aside

      - alert: IdemeshCompensationsHeld
        expr: |
          max by (job, region) (idemesh_compensations{state="held"}
            * on (job, instance) group_left (region) instance:idemesh_leader:info) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} compensations in {{ $labels.region }} wait for a person."
          runbook_url: docs/runbook.md#compensations-held

      - alert: IdemeshCompensationsDead
        expr: |
          max by (job, region) (idemesh_compensations{state="dead"}
            * on (job, instance) group_left (region) instance:idemesh_leader:info) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.region }} has given up delivering {{ $value }} compensations."
          runbook_url: docs/runbook.md#compensations-dead

      - alert: IdemeshCompensationsAgeing
        expr: |
          max by (job, region) (idemesh_compensation_oldest_seconds{state="queued"}
            * on (job, instance) group_left (region) instance:idemesh_leader:info) > 3600
        labels: {severity: warning}
        annotations:
          summary: "A compensation in {{ $labels.region }} has been queued for over an hour."
          runbook_url: docs/runbook.md#compensations-ageing

      - alert: IdemeshCompensationsOverturned
        expr: |
          max by (job, region) (idemesh_compensations_overturned
            * on (job, instance) group_left (region) instance:idemesh_leader:info) > 0
        labels: {severity: critical}
        annotations:
          summary: "The verdict on {{ $value }} compensations in {{ $labels.region }} changed after they were sent."
          runbook_url: docs/runbook.md#compensations-overturned

      # A run takes settle_after, and a bank can take days. A wait starts anew whenever its cause changes, but an item's age does not.
      - alert: IdemeshProviderWaits
        expr: |
          max by (job, region, waiting_for) ((idemesh_provider_oldest_wait_seconds{waiting_for!~"run|effect"} > 1800
              or idemesh_provider_oldest_wait_seconds > 7 * 86400
              or idemesh_compensation_oldest_seconds{state="settling"} > 7 * 86400)
            * on (job, instance) group_left (region) instance:idemesh_leader:info)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A key in {{ $labels.region }} has waited {{ $value | humanizeDuration }} to be settled{{ with $labels.waiting_for }} ({{ . }}){{ end }}."
          runbook_url: docs/runbook.md#provider-waits

      - alert: IdemeshReconciliationOverdue
        expr: |
          max by (job, region) (idemesh_reconciliation_overdue_seconds
            * on (job, instance) group_left (region) instance:idemesh_leader:info) > 1800
        labels: {severity: warning}
        annotations:
          summary: "The reconciliation in {{ $labels.region }} is {{ $value | humanizeDuration }} overdue."
          runbook_url: docs/runbook.md#reconciliation-overdue

      - alert: IdemeshConflictRate
        expr: job:idemesh_conflicts_per_key:ratio1h > 0.0001
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the last hour's keys ran twice."
          runbook_url: docs/runbook.md#conflict-rate

      - alert: IdemeshLockWaits
        expr: |
          max by (job, region) (pg_lock_wait_seconds
            * on (job, instance) group_left (region) instance:idemesh_leader:info) > 2
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Sessions in {{ $labels.region }} wait over 2 s for the idempotency table."
          runbook_url: docs/runbook.md#lock-waits

      - alert: IdemeshSlowReplays
        expr: histogram_quantile(0.99, sum by (job, instance, le) (rate(idempotency_request_duration_seconds_bucket{outcome="replay"}[5m]))) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Replays at {{ $labels.instance }} take over 50 ms at p99."
          runbook_url: docs/runbook.md#slow-replays

      - alert: IdemeshSlowFirstRequests
        expr: histogram_quantile(0.99, sum by (job, instance, le) (rate(idempotency_request_duration_seconds_bucket{outcome="first"}[5m]))) > 0.15
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "First requests at {{ $labels.instance }} take over 150 ms at p99."
          runbook_url: docs/runbook.md#slow-first-requests

      - alert: IdemeshOverloaded
        expr: sum by (job, instance, limit) (rate(idempotency_refused_total[2m])) > 0.1
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses requests at requests.{{ $labels.limit }}."
          runbook_url: docs/runbook.md#overloaded

      - alert: IdemeshOverrideForgotten
        expr: max by (job, from, to) (idemesh_override_age_seconds) > 4 * 3600
        labels: {severity: warning}
        annotations:
          summary: "The override from {{ $labels.from }} to {{ $labels.to }} is over 4 hours old."
          runbook_url: docs/runbook.md#override-forgotten

      # `for` is longer than the range, so that one refusal cannot fire it.
      - alert: IdemeshQuorumUnavailable
        expr: |
          sum by (job, instance) (rate(idemesh_quorum_bids_total{outcome="no_majority"}[2m]))
            / sum by (job, instance) (rate(idemesh_quorum_bids_total[2m])) > 0.1
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses quorum requests for want of a majority."
          runbook_url: docs/runbook.md#quorum-unavailable

      - alert: IdemeshQuorumNotVoting
        expr: |
          max by (job, region) (idemesh_quorum_voting
            * on (job, instance) group_left (region) instance:idemesh_leader:info) == 0
            and on (job) sum by (job) (idemesh_quorum_bids_total) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.region }} does not vote on quorum routes."
          runbook_url: docs/runbook.md#quorum-not-voting

      - alert: IdemeshQuorumKeysWaiting
        expr: |
          max by (job, region) (idemesh_quorum_waiting_keys
            * on (job, instance) group_left (region) instance:idemesh_leader:info) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} quorum keys in {{ $labels.region }} wait for a person."
          runbook_url: docs/runbook.md#quorum-keys-waiting
