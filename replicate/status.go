package replicate

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/keytable"
)

// State is what a link is doing.
type State string

// The states of a link. From the database alone, only Resyncing, Streaming
// and Behind can be told apart.
const (
	Connecting State = "connecting"
	Resyncing  State = "resyncing"
	CatchingUp State = "catching_up"
	Streaming  State = "streaming"
	Down       State = "down"
	Behind     State = "behind"
)

func (s State) copying() bool { return s == Resyncing || s == CatchingUp }

// Status is one region's view of replication.
type Status struct {
	Peers []PeerStatus `json:"peers"`
	Slots []SlotStatus `json:"slots"`
	// StandbySlots are left on the other hosts in the region's address. Only an agent looks for them.
	StandbySlots []slot.OnStandby `json:"standby_slots,omitempty"`
	// PausedAt is set while no peer may read this region.
	PausedAt *time.Time `json:"paused_at,omitempty"`
	// SetAside counts the keys that could not be stored, and SetAsideCause is why the oldest could not.
	SetAside      int64  `json:"set_aside"`
	SetAsideCause string `json:"set_aside_cause,omitempty"`
}

// PeerStatus is how far this region has read a peer.
type PeerStatus struct {
	Region string `json:"region"`
	// LagSeconds is nil while lag is unknown, which counts as past the SLO.
	LagSeconds *float64 `json:"lag_seconds"`
	WithinSLO  bool     `json:"within_slo"`
	State      State    `json:"state"`
	Error      string   `json:"error,omitempty"`
	// Applied counts the changes that this agent has merged since it started.
	Applied int64 `json:"applied"`
	// ResyncReason is set while a resync is owed, and ResyncRows is how far the latest has come.
	ResyncReason string `json:"resync_reason,omitempty"`
	ResyncRows   int64  `json:"resync_rows"`
	Resyncs      int64  `json:"resyncs"`
}

// SlotStatus is a slot through which a peer reads this region.
type SlotStatus struct {
	// Region is empty for a slot that belongs to no known region.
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
	rows, _ := conn.Query(ctx, "SELECT region, "+lagSQL+`, coalesce(resync, ''), resync_rows, resyncs FROM idemesh.peers ORDER BY region COLLATE "C"`)
	status.Peers, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (p PeerStatus, err error) {
		err = row.Scan(&p.Region, &p.LagSeconds, &p.ResyncReason, &p.ResyncRows, &p.Resyncs)
		p.setLag(p.LagSeconds, slo)
		switch {
		case p.ResyncReason != "":
			p.State = Resyncing
		case p.LagSeconds != nil && *p.LagSeconds <= max(slo, db.QuickTimeout).Seconds():
			p.State = Streaming
		default:
			p.State = Behind
		}
		return p, err
	})
	if err != nil {
		return status, fmt.Errorf("read idemesh.peers: %w", err)
	}

	rows, _ = conn.Query(ctx, `
		SELECT database, slot_name, active, coalesce(pg_current_wal_lsn() - restart_lsn, 0)::bigint
		FROM `+slot.Own+" ORDER BY slot_name")
	status.Slots, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (s SlotStatus, err error) {
		var database string
		err = row.Scan(&database, &s.Name, &s.Active, &s.RetainedBytes)
		if i := slices.IndexFunc(status.Peers, func(p PeerStatus) bool { return slot.Name(p.Region, database) == s.Name }); i >= 0 {
			s.Region = status.Peers[i].Region
		}
		return s, err
	})
	if err != nil {
		return status, fmt.Errorf("read the slots: %w", err)
	}

	err = conn.QueryRow(ctx, `
		SELECT count(*), coalesce((SELECT error FROM idemesh.revisits WHERE error IS NOT NULL ORDER BY since LIMIT 1), ''),
		       (SELECT (to_jsonb(r) ->> 'paused_at')::timestamptz FROM idemesh.region r) -- An older schema lacks the column.
		FROM idemesh.revisits WHERE error IS NOT NULL`).Scan(&status.SetAside, &status.SetAsideCause, &status.PausedAt)
	return status, err
}

// Complete adds to ReadStatus's answer what only an agent knows.
func (r *Replicator) Complete(status *Status) {
	if found := r.standbySlots.Load(); found != nil {
		status.StandbySlots = *found
	}
	if !r.Leading() {
		return
	}
	for i := range status.Peers {
		p := &status.Peers[i]
		at := slices.IndexFunc(r.links, func(l *link) bool { return l.peer == p.Region })
		if at < 0 {
			p.State, p.Error = Down, "not in the configuration; add it again, or run `idemesh region remove`"
			continue
		}
		l := r.links[at]
		// The database is the first to know that it has lost rows, so the worse figure stands.
		if lag, known := l.lag(); !known {
			p.setLag(nil, r.Config.LagSLO)
		} else if p.WithinSLO || lag > r.Config.LagSLO {
			p.setLag(new(lag.Seconds()), r.Config.LagSLO)
		}
		now := l.progress()
		p.State, p.Error, p.Applied = now.state, now.problem, l.applied.Load()
	}
}
