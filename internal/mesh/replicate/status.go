package replicate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype/zeronull"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/feed"
)

// Status is one region's view of replication.
type Status struct {
	Peers   []PeerStatus  `json:"peers"`
	Slots   []SlotStatus  `json:"slots"`
	Capture CaptureStatus `json:"capture"`
	// StandbySlots are left on the other hosts in the region's address. Only an agent looks for them.
	StandbySlots []slot.OnStandby `json:"standby_slots,omitempty"`
	// PausedAt is set while the region has no slot on purpose.
	PausedAt *time.Time `json:"paused_at,omitempty"`
	// ReadOnly is set while the database takes no writes.
	ReadOnly bool `json:"read_only,omitempty"`
	// SetAside counts the keys that could not be stored, and SetAsideCause is why the oldest could not.
	SetAside      int64     `json:"set_aside"`
	SetAsideCause string    `json:"set_aside_cause,omitempty"`
	SetAsideSince time.Time `json:"set_aside_since,omitzero"`
}

// PeerStatus is how far this region has read a peer.
type PeerStatus struct {
	Region string `json:"region"`
	// LagSeconds is nil while lag is unknown, which counts as past the SLO.
	LagSeconds *float64   `json:"lag_seconds"`
	WithinSLO  bool       `json:"within_slo"`
	State      feed.State `json:"state"`
	Error      string     `json:"error,omitempty"`
	// HeardAt is the time up to which the peer's writes are here. It outlasts a restart and a resync.
	HeardAt time.Time `json:"heard_at,omitzero"`
	// Applied counts the changes that this agent has merged since it started.
	Applied int64 `json:"applied"`
	// ResyncReason is set while a resync is owed, and ResyncRows is how far the latest has come.
	ResyncReason string `json:"resync_reason,omitempty"`
	ResyncRows   int64  `json:"resync_rows"`
	Resyncs      int64  `json:"resyncs"`
}

// CaptureStatus is how far the ledger has this region's own writes.
type CaptureStatus struct {
	// BehindSeconds is the age of the last commit that capture has read. An idle agent keeps it under two.
	BehindSeconds float64 `json:"behind_seconds"`
	// Gap is "adoption" or "lost_slot" while a scan looks for writes that left no record. No peer hears this region until then.
	Gap      string    `json:"gap,omitempty"`
	GapSince time.Time `json:"gap_since,omitzero"`
	// Error is why the agent cannot capture.
	Error string `json:"error,omitempty"`
}

// SlotStatus is one of idemesh's slots in this region's database.
type SlotStatus struct {
	// Region is this one, or empty for a slot that an earlier release has left.
	Region        string `json:"region"`
	Name          string `json:"name"`
	Active        bool   `json:"active"`
	RetainedBytes int64  `json:"retained_bytes"`
}

func (p *PeerStatus) setLag(seconds *float64, slo time.Duration) {
	p.LagSeconds, p.WithinSLO = seconds, seconds != nil && *seconds <= slo.Seconds()
}

// ReadStatus reports what a region's database knows. It needs no agent.
func ReadStatus(ctx context.Context, conn keytable.Querier, slo time.Duration) (status Status, err error) {
	rows, _ := conn.Query(ctx, "SELECT region, "+lagSQL+`, coalesce(resync, ''), resync_rows, resyncs,
		coalesce(caught_up_at, to_timestamp(nullif(heard, 0) / 1e6)) FROM idemesh.peers ORDER BY region COLLATE "C"`)
	status.Peers, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (p PeerStatus, err error) {
		err = row.Scan(&p.Region, &p.LagSeconds, &p.ResyncReason, &p.ResyncRows, &p.Resyncs, (*zeronull.Timestamptz)(&p.HeardAt))
		p.setLag(p.LagSeconds, slo)
		switch {
		case p.ResyncReason != "":
			p.State = feed.Resyncing
		case p.LagSeconds != nil && *p.LagSeconds <= max(slo, db.QuickTimeout).Seconds():
			p.State = feed.Streaming
		default:
			p.State = feed.Behind
		}
		return p, err
	})
	if err != nil {
		return status, fmt.Errorf("read idemesh.peers: %w", err)
	}

	rows, _ = conn.Query(ctx, `
		SELECT CASE WHEN slot_name = `+keytable.SlotNameSQL+` THEN (SELECT name FROM idemesh.region) ELSE '' END,
		       slot_name, active, coalesce(pg_current_wal_lsn() - `+slot.KeptFromSQL+`, 0)::bigint
		FROM `+slot.Own+" ORDER BY slot_name")
	status.Slots, err = pgx.CollectRows(rows, pgx.RowToStructByPos[SlotStatus])
	if err != nil {
		return status, fmt.Errorf("read the slots: %w", err)
	}

	err = conn.QueryRow(ctx, `SELECT (SELECT to_timestamp(min(stuck_since) / 1e6) FROM idemesh.ledger WHERE refusal IS NOT NULL),
		(SELECT to_timestamp(min(nullif(gap_from, 0)) / 1e6) FROM idemesh.tables WHERE gap <> 'closed')`).
		Scan((*zeronull.Timestamptz)(&status.SetAsideSince), (*zeronull.Timestamptz)(&status.Capture.GapSince))
	if err != nil {
		return status, err
	}

	err = conn.QueryRow(ctx, `
		SELECT count(*), coalesce((SELECT refusal FROM idemesh.ledger WHERE refusal IS NOT NULL ORDER BY stuck_since LIMIT 1), ''),
		       (SELECT paused_at FROM idemesh.region), (SELECT greatest(`+keytable.NowSQL+` - clock, 0) / 1e6::float8 FROM idemesh.capture),
		       (SELECT coalesce(max(gap), '') FROM idemesh.tables WHERE gap <> 'closed'),
		       coalesce((SELECT format('the new slot waits for an open transaction, of process %s; let it end, or end it', (pg_blocking_pids(active_pid))[1])
		                 FROM `+slot.Own+` AND confirmed_flush_lsn IS NULL AND cardinality(pg_blocking_pids(active_pid)) > 0 LIMIT 1), ''), `+db.ReadOnlySQL+`
		FROM idemesh.ledger WHERE refusal IS NOT NULL`).
		Scan(&status.SetAside, &status.SetAsideCause, &status.PausedAt, &status.Capture.BehindSeconds, &status.Capture.Gap, &status.Capture.Error, &status.ReadOnly)
	return status, err
}

// Sampled is the status as of the last few seconds. It does no I/O.
func (r *Replicator) Sampled() (Status, error) {
	sample := r.sample.Load()
	if sample == nil {
		return Status{}, errors.New("the database was not read")
	}
	status := *sample
	status.Peers = slices.Clone(status.Peers)
	r.Complete(&status)
	return status, nil
}

// Complete adds to ReadStatus's answer what only an agent knows.
func (r *Replicator) Complete(status *Status) {
	if found := r.standbySlots.Load(); found != nil {
		status.StandbySlots = *found
	}
	if !r.Leading() {
		return
	}
	status.Capture.Error = cmp.Or(status.Capture.Error, r.feeds.Failure())
	for i := range status.Peers {
		p := &status.Peers[i]
		if !slices.Contains(r.Config.Peers(), p.Region) {
			p.State, p.Error = feed.Down, "not in the configuration; add it again, or run `idemesh region remove`"
			continue
		}
		if lag, known := r.feeds.Lag(p.Region); known {
			p.setLag(new(lag.Seconds()), r.Config.LagSLO)
			p.HeardAt = time.Now().Add(-lag)
		} else {
			p.setLag(nil, r.Config.LagSLO)
		}
		now := r.feeds.Progress(p.Region)
		p.State, p.Error, p.Applied = now.State, now.Problem, now.Applied
	}
}
