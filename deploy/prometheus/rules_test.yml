rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: lag must last, counts when unknown, and is not reported by an agent that stands by
    interval: 1m
    input_series:
      - &agent {series: 'idemesh_build_info{job="mesh", instance="a1", region="a"}', values: 1x99}
      - &leads {series: 'idemesh_leader{job="mesh", instance="a1"}', values: 1x99}
      - {series: 'idemesh_lag_slo_seconds{job="mesh", instance="a1"}', values: 1x20}
      - {series: 'idemesh_replication_lag_seconds{job="mesh", instance="a1", peer="b"}', values: 0.2 5 0.2 0.9 Inf Inf Inf}
      - {series: 'idemesh_replication_lag_seconds{job="mesh", instance="a1", peer="c"}', values: 0.2x20}
      - {series: 'idemesh_build_info{job="mesh", instance="a2", region="a"}', values: 1x20}
      - {series: 'idemesh_leader{job="mesh", instance="a2"}', values: 0x20}
      - {series: 'idemesh_lag_slo_seconds{job="mesh", instance="a2"}', values: 1x20}
      - {series: 'idemesh_replication_lag_seconds{job="mesh", instance="a2", peer="c"}', values: 9x20}
    alert_rule_test:
      - {alertname: IdemeshLagPastSLO, eval_time: 5m, exp_alerts: []}
      - alertname: IdemeshLagPastSLO
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, peer: b, severity: warning}
            exp_annotations: {summary: "a lags b by more than the SLO.", runbook_url: "docs/runbook.md#lag-past-the-slo"}

  - name: an SLO of zero, which no lag can meet
    interval: 1m
    input_series:
      - *agent
      - *leads
      - {series: 'idemesh_lag_slo_seconds{job="mesh", instance="a1"}', values: 0x20}
      - {series: 'idemesh_replication_lag_seconds{job="mesh", instance="a1", peer="b"}', values: 5x20}
      - {series: 'idemesh_replication_lag_seconds{job="mesh", instance="a1", peer="c"}', values: 0.2x20}
    alert_rule_test:
      - alertname: IdemeshLagPastSLO
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, peer: b, severity: warning}
            exp_annotations: {summary: "a lags b by more than the SLO.", runbook_url: "docs/runbook.md#lag-past-the-slo"}

  - name: a region whose agent is gone
    interval: 1m
    input_series:
      - *agent
      - *leads
      - {series: 'idemesh_build_info{job="mesh", instance="b1", region="b"}', values: 1 1 stale}
      - {series: 'idemesh_leader{job="mesh", instance="b1"}', values: 1 1 stale}
    alert_rule_test:
      - {alertname: IdemeshNoLeader, eval_time: 3m, exp_alerts: []}
      - alertname: IdemeshNoLeader
        eval_time: 90m
        exp_alerts:
          - exp_labels: {job: mesh, region: b, severity: critical}
            exp_annotations: {summary: "No agent replicates for b.", runbook_url: "docs/runbook.md#no-leader"}

  - name: a stream that stays down
    interval: 1m
    input_series:
      - *agent
      - *leads
      - {series: 'idemesh_stream_up{job="mesh", instance="a1", peer="b"}', values: 1 0 1 0 0 0}
    alert_rule_test:
      - {alertname: IdemeshStreamStopped, eval_time: 4m, exp_alerts: []}
      - alertname: IdemeshStreamStopped
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, peer: b, severity: critical}
            exp_annotations: {summary: "a cannot read b.", runbook_url: "docs/runbook.md#stream-stopped"}

  - name: capture that stays behind
    interval: 1m
    input_series:
      - *agent
      - *leads
      - {series: 'idemesh_capture_lag_seconds{job="mesh", instance="a1"}', values: 1 45 1 60 120 180}
    alert_rule_test:
      - {alertname: IdemeshCaptureBehind, eval_time: 4m, exp_alerts: []}
      - alertname: IdemeshCaptureBehind
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, severity: critical}
            exp_annotations: {summary: "a has not captured its writes of the last 3m 0s.", runbook_url: "docs/runbook.md#capture-behind"}

  - name: WAL past half its limit
    interval: 1m
    input_series:
      - *agent
      - *leads
      - {series: 'idemesh_retained_wal_limit_bytes{job="mesh", instance="a1"}', values: 2048x20}
      - {series: 'idemesh_retained_wal_bytes{job="mesh", instance="a1", peer="a"}', values: 1024x9 1536x9}
    alert_rule_test:
      - {alertname: IdemeshRetainedWAL, eval_time: 9m, exp_alerts: []}
      - alertname: IdemeshRetainedWAL
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, severity: warning}
            exp_annotations: {summary: "a keeps 1.5kiB of WAL for its slot.", runbook_url: "docs/runbook.md#retained-wal"}

  - name: WAL past 5 GB when there is no limit
    interval: 1m
    input_series:
      - *agent
      - *leads
      - {series: 'idemesh_retained_wal_limit_bytes{job="mesh", instance="a1"}', values: 0x20}
      - {series: 'idemesh_retained_wal_bytes{job="mesh", instance="a1", peer="a"}', values: 4294967296x9 6442450944x9}
    alert_rule_test:
      - {alertname: IdemeshRetainedWAL, eval_time: 9m, exp_alerts: []}
      - alertname: IdemeshRetainedWAL
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, severity: warning}
            exp_annotations: {summary: "a keeps 6GiB of WAL for its slot.", runbook_url: "docs/runbook.md#retained-wal"}

  - name: a slot that stays on a former primary
    interval: 1m
    input_series:
      - *agent
      - {series: 'idemesh_standby_retained_wal_bytes{job="mesh", instance="a1"}', values: 0x4 2048x20}
    alert_rule_test:
      - {alertname: IdemeshSlotOnStandby, eval_time: 19m, exp_alerts: []}
      - alertname: IdemeshSlotOnStandby
        eval_time: 21m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, severity: warning}
            exp_annotations: {summary: "A standby of a keeps 2kiB of WAL for a slot that nobody reads.", runbook_url: "docs/runbook.md#slot-on-a-standby"}

  - name: keys that stay set aside
    interval: 1m
    input_series:
      - *agent
      - *leads
      - {series: 'idemesh_set_aside_keys{job="mesh", instance="a1"}', values: 1 1 0 2x9}
    alert_rule_test:
      - {alertname: IdemeshKeysSetAside, eval_time: 7m, exp_alerts: []}
      - alertname: IdemeshKeysSetAside
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, severity: warning}
            exp_annotations: {summary: "a cannot store 2 keys.", runbook_url: "docs/runbook.md#keys-set-aside"}

  - name: compensations that need a person
    interval: 1m
    input_series:
      - *agent
      - *leads
      - {series: 'idemesh_compensations{job="mesh", instance="a1", state="queued"}', values: 9x9}
      - {series: 'idemesh_compensations{job="mesh", instance="a1", state="held"}', values: 0 2x9}
      - {series: 'idemesh_compensations{job="mesh", instance="a1", state="dead"}', values: 0 0 3x9}
      - {series: 'idemesh_compensations_overturned{job="mesh", instance="a1"}', values: 0 0 4x9}
      - {series: 'idemesh_compensation_oldest_seconds{job="mesh", instance="a1", state="queued"}', values: 3540+60x9}
      - {series: 'idemesh_compensation_oldest_seconds{job="mesh", instance="a1", state="held"}', values: 9999x9}
    alert_rule_test:
      - {alertname: IdemeshCompensationsHeld, eval_time: 5m, exp_alerts: []}
      - alertname: IdemeshCompensationsHeld
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, severity: warning}
            exp_annotations: {summary: "2 compensations in a wait for a person.", runbook_url: "docs/runbook.md#compensations-held"}
      - {alertname: IdemeshCompensationsDead, eval_time: 1m, exp_alerts: []}
      - alertname: IdemeshCompensationsDead
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, severity: critical}
            exp_annotations: {summary: "a has given up delivering 3 compensations.", runbook_url: "docs/runbook.md#compensations-dead"}
      - {alertname: IdemeshCompensationsAgeing, eval_time: 1m, exp_alerts: []}
      - alertname: IdemeshCompensationsAgeing
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, severity: warning}
            exp_annotations: {summary: "A compensation in a has been queued for over an hour.", runbook_url: "docs/runbook.md#compensations-ageing"}
      - {alertname: IdemeshCompensationsOverturned, eval_time: 1m, exp_alerts: []}
      - alertname: IdemeshCompensationsOverturned
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, severity: critical}
            exp_annotations: {summary: "The verdict on 4 compensations in a changed after they were sent.", runbook_url: "docs/runbook.md#compensations-overturned"}

  - name: a key that waits for its run or its bank calls nobody, until that takes too long
    interval: 1m
    input_series:
      - *agent
      - *leads
      - {series: 'idemesh_compensations{job="mesh", instance="a1", state="settling"}', values: 5x99}
      - {series: 'idemesh_provider_oldest_wait_seconds{job="mesh", instance="a1", waiting_for="run"}', values: 80000+60x99}
      - {series: 'idemesh_provider_oldest_wait_seconds{job="mesh", instance="a1", waiting_for="listing"}', values: 0+60x40 0x59}
      - {series: 'idemesh_provider_oldest_wait_seconds{job="mesh", instance="a1", waiting_for="effect"}', values: 601200+60x99}
    alert_rule_test:
      - {alertname: IdemeshCompensationsHeld, eval_time: 35m, exp_alerts: []}
      - {alertname: IdemeshProviderWaits, eval_time: 35m, exp_alerts: []}
      - alertname: IdemeshProviderWaits
        eval_time: 36m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, waiting_for: listing, severity: warning}
            exp_annotations: {summary: "A key in a has waited 36m 0s to be settled (listing).", runbook_url: "docs/runbook.md#provider-waits"}
      - {alertname: IdemeshProviderWaits, eval_time: 65m, exp_alerts: []}
      - alertname: IdemeshProviderWaits
        eval_time: 66m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, waiting_for: effect, severity: warning}
            exp_annotations: {summary: "A key in a has waited 7d 0h 6m 0s to be settled (effect).", runbook_url: "docs/runbook.md#provider-waits"}

  - name: an item whose wait keeps changing its cause
    interval: 1m
    input_series:
      - *agent
      - *leads
      - {series: 'idemesh_compensation_oldest_seconds{job="mesh", instance="a1", state="settling"}', values: 604800+60x9}
    alert_rule_test:
      - alertname: IdemeshProviderWaits
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, severity: warning}
            exp_annotations: {summary: "A key in a has waited 7d 0h 6m 0s to be settled.", runbook_url: "docs/runbook.md#provider-waits"}

  - name: a reconciliation may take a while
    interval: 1m
    input_series:
      - *agent
      - *leads
      - {series: 'idemesh_reconciliation_overdue_seconds{job="mesh", instance="a1"}', values: 0+60x99}
    alert_rule_test:
      - {alertname: IdemeshReconciliationOverdue, eval_time: 30m, exp_alerts: []}
      - alertname: IdemeshReconciliationOverdue
        eval_time: 31m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, severity: warning}
            exp_annotations: {summary: "The reconciliation in a is 31m 0s overdue.", runbook_url: "docs/runbook.md#reconciliation-overdue"}

  - name: 9 conflicts in 100,000 keys, each seen by both regions
    interval: 1m
    input_series:
      - {series: 'idemesh_replication_lag_seconds{job="mesh", instance="a1", peer="b"}', values: 0x99}
      - {series: 'idemesh_replicated_keys_total{job="mesh", instance="a1"}', values: 0+10000x99}
      - {series: 'idemesh_replicated_keys_total{job="mesh", instance="b1"}', values: 0+90000x99}
      - {series: 'idemesh_conflicts_total{job="mesh", instance="a1", kind="duplicate"}', values: 0+9x99}
      - {series: 'idemesh_conflicts_total{job="mesh", instance="b1", kind="duplicate"}', values: 0+9x99}
      - {series: 'idemesh_conflicts_total{job="mesh", instance="a1", kind="copies_differ"}', values: 0+500x99}
    alert_rule_test:
      - {alertname: IdemeshConflictRate, eval_time: 90m, exp_alerts: []}

  - name: 20 conflicts in 100,000 keys
    interval: 1m
    input_series:
      - {series: 'idemesh_replication_lag_seconds{job="mesh", instance="a1", peer="b"}', values: 0x99}
      - {series: 'idemesh_replicated_keys_total{job="mesh", instance="a1"}', values: 0+10000x99}
      - {series: 'idemesh_replicated_keys_total{job="mesh", instance="b1"}', values: 0+90000x99}
      - {series: 'idemesh_conflicts_total{job="mesh", instance="a1", kind="duplicate"}', values: 0+20x99}
      - {series: 'idemesh_conflicts_total{job="mesh", instance="b1", kind="duplicate"}', values: 0+20x99}
      - {series: 'idemesh_conflicts_total{job="mesh", instance="a1", kind="copies_differ"}', values: 0+500x99}
    alert_rule_test:
      - alertname: IdemeshConflictRate
        eval_time: 90m
        exp_alerts:
          - exp_labels: {job: mesh, severity: warning}
            exp_annotations: {summary: "0.02% of the last hour's keys ran twice.", runbook_url: "docs/runbook.md#conflict-rate"}

  - name: lock waits for a minute
    interval: 1m
    input_series:
      - *agent
      - *leads
      - {series: 'pg_lock_wait_seconds{job="mesh", instance="a1"}', values: 2 2 3 0 3 3}
    alert_rule_test:
      - {alertname: IdemeshLockWaits, eval_time: 4m, exp_alerts: []}
      - alertname: IdemeshLockWaits
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, severity: warning}
            exp_annotations: {summary: "Sessions in a wait over 2 s for the idempotency table.", runbook_url: "docs/runbook.md#lock-waits"}

  - name: 100 ms is slow for a replay and not for a first request
    interval: 1m
    input_series:
      - {series: 'idempotency_request_duration_seconds_bucket{job="mesh", instance="a1", outcome="replay", le="0.05"}', values: 0+98x20}
      - {series: 'idempotency_request_duration_seconds_bucket{job="mesh", instance="a1", outcome="replay", le="0.15"}', values: 0+100x20}
      - {series: 'idempotency_request_duration_seconds_bucket{job="mesh", instance="a1", outcome="replay", le="+Inf"}', values: 0+100x20}
      - {series: 'idempotency_request_duration_seconds_bucket{job="mesh", instance="a1", outcome="first", le="0.05"}', values: 0x20}
      - {series: 'idempotency_request_duration_seconds_bucket{job="mesh", instance="a1", outcome="first", le="0.15"}', values: 0+100x20}
      - {series: 'idempotency_request_duration_seconds_bucket{job="mesh", instance="a1", outcome="first", le="+Inf"}', values: 0+100x20}
    alert_rule_test:
      - alertname: IdemeshSlowReplays
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: mesh, instance: a1, severity: warning}
            exp_annotations: {summary: "Replays at a1 take over 50 ms at p99.", runbook_url: "docs/runbook.md#slow-replays"}
      - {alertname: IdemeshSlowFirstRequests, eval_time: 15m, exp_alerts: []}

  - name: 2% of first requests take over 150 ms
    interval: 1m
    input_series:
      - {series: 'idempotency_request_duration_seconds_bucket{job="mesh", instance="a1", outcome="replay", le="0.05"}', values: 0+100x20}
      - {series: 'idempotency_request_duration_seconds_bucket{job="mesh", instance="a1", outcome="replay", le="0.15"}', values: 0+100x20}
      - {series: 'idempotency_request_duration_seconds_bucket{job="mesh", instance="a1", outcome="replay", le="0.5"}', values: 0+100x20}
      - {series: 'idempotency_request_duration_seconds_bucket{job="mesh", instance="a1", outcome="replay", le="+Inf"}', values: 0+100x20}
      - {series: 'idempotency_request_duration_seconds_bucket{job="mesh", instance="a1", outcome="first", le="0.05"}', values: 0x20}
      - {series: 'idempotency_request_duration_seconds_bucket{job="mesh", instance="a1", outcome="first", le="0.15"}', values: 0+98x20}
      - {series: 'idempotency_request_duration_seconds_bucket{job="mesh", instance="a1", outcome="first", le="0.5"}', values: 0+100x20}
      - {series: 'idempotency_request_duration_seconds_bucket{job="mesh", instance="a1", outcome="first", le="+Inf"}', values: 0+100x20}
    alert_rule_test:
      - {alertname: IdemeshSlowReplays, eval_time: 15m, exp_alerts: []}
      - alertname: IdemeshSlowFirstRequests
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: mesh, instance: a1, severity: warning}
            exp_annotations: {summary: "First requests at a1 take over 150 ms at p99.", runbook_url: "docs/runbook.md#slow-first-requests"}

  - name: lasting refusals are reported, and one burst is not
    interval: 1m
    input_series:
      - {series: 'idempotency_refused_total{job="mesh", instance="a1", limit="max_waiting"}', values: 0+600x10}
      - {series: 'idempotency_refused_total{job="mesh", instance="a1", limit="max_memory"}', values: 0 0 0 900x7}
    alert_rule_test:
      - alertname: IdemeshOverloaded
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: mesh, instance: a1, limit: max_waiting, severity: warning}
            exp_annotations: {summary: "a1 refuses requests at requests.max_waiting.", runbook_url: "docs/runbook.md#overloaded"}

  - name: an old override is reported once for the mesh
    interval: 1m
    input_series:
      - {series: 'idemesh_override_age_seconds{job="mesh", instance="a1", from="c", to="a"}', values: 14400+60x5}
      - {series: 'idemesh_override_age_seconds{job="mesh", instance="b1", from="c", to="a"}', values: 14400+60x5}
    alert_rule_test:
      - {alertname: IdemeshOverrideForgotten, eval_time: 0m, exp_alerts: []}
      - alertname: IdemeshOverrideForgotten
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: mesh, from: c, to: a, severity: warning}
            exp_annotations: {summary: "The override from c to a is over 4 hours old.", runbook_url: "docs/runbook.md#override-forgotten"}

  - name: quorum matters only once it is used
    interval: 1m
    input_series:
      - *agent
      - *leads
      - {series: 'idemesh_quorum_voting{job="mesh", instance="a1"}', values: 0x40}
      - {series: 'idemesh_quorum_bids_total{job="mesh", instance="a1", outcome="no_majority"}', values: 0x19 1+1x20}
    alert_rule_test:
      - {alertname: IdemeshQuorumNotVoting, eval_time: 19m, exp_alerts: []}
      - alertname: IdemeshQuorumNotVoting
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, severity: warning}
            exp_annotations: {summary: "a does not vote on quorum routes.", runbook_url: "docs/runbook.md#quorum-not-voting"}

  - name: only a lasting failure of quorum pages
    interval: 1m
    input_series:
      # a1 loses its majority. a2 has one bid, which is refused. a3 is busy, and refuses one a minute.
      - {series: 'idemesh_quorum_bids_total{job="mesh", instance="a1", outcome="granted"}', values: 0+50x4 200x20}
      - {series: 'idemesh_quorum_bids_total{job="mesh", instance="a1", outcome="no_majority"}', values: 0x4 50+50x20}
      - {series: 'idemesh_quorum_bids_total{job="mesh", instance="a2", outcome="no_majority"}', values: 0x4 1x20}
      - {series: 'idemesh_quorum_bids_total{job="mesh", instance="a3", outcome="granted"}', values: 0+5000x25}
      - {series: 'idemesh_quorum_bids_total{job="mesh", instance="a3", outcome="no_majority"}', values: 0+1x25}
    alert_rule_test:
      - {alertname: IdemeshQuorumUnavailable, eval_time: 7m, exp_alerts: []}
      - alertname: IdemeshQuorumUnavailable
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: mesh, instance: a1, severity: critical}
            exp_annotations: {summary: "a1 refuses quorum requests for want of a majority.", runbook_url: "docs/runbook.md#quorum-unavailable"}

  - name: a key in doubt has five minutes to complete after all
    interval: 1m
    input_series:
      - *agent
      - *leads
      - {series: 'idemesh_quorum_waiting_keys{job="mesh", instance="a1"}', values: 0 1 1 0 2x10}
    alert_rule_test:
      - {alertname: IdemeshQuorumKeysWaiting, eval_time: 8m, exp_alerts: []}
      - alertname: IdemeshQuorumKeysWaiting
        eval_time: 9m
        exp_alerts:
          - exp_labels: {job: mesh, region: a, severity: warning}
            exp_annotations: {summary: "2 quorum keys in a wait for a person.", runbook_url: "docs/runbook.md#quorum-keys-waiting"}
