// Package keyhistory reads what happened to one key in every region, for
// `idemesh keys` and the dashboard. It talks to the regions' databases, and needs no agent.
package keyhistory

import (
	"context"
	"encoding/json"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
)

// RegionTimeout is how long one region may take to answer.
const RegionTimeout = 15 * time.Second

// History is what every region holds of one key. It must be closed.
type History struct {
	Key keytable.Key `json:"-"`
	// Columns is the key as {column: value}.
	Columns json.RawMessage `json:"key"`
	// Regions begin with the local one.
	Regions []*Region `json:"regions"`
}

// Region is one region's part of a History.
type Region struct {
	Name string `json:"region"`
	// Error says why the region could not be read.
	Error      string      `json:"error,omitempty"`
	Executions []Execution `json:"executions"`
	// Grants are the region's live votes for the key, on a quorum route.
	Grants []quorum.Grant `json:"grants,omitempty"`
	// Items are the compensations that the region keeps for the key.
	Items []compensation.KeyItem `json:"items,omitempty"`

	// These are for a caller that goes on to change the key. Shown is the row
	// in the region's table, if any, and Now the region's clock.
	Pool   *pgxpool.Pool `json:"-"`
	Reader *ledger.Store `json:"-"`
	Shown  *crdt.Version `json:"-"`
	Record ledger.Record `json:"-"`
	Now    int64         `json:"-"`
}

// Execution is one version of one run.
type Execution struct {
	Origin string `json:"origin"`
	// Shown marks the row in the application's table.
	Shown      bool            `json:"shown"`
	State      string          `json:"state"`
	Deleted    bool            `json:"deleted"`
	Status     int             `json:"status_code,omitempty"`
	Effect     string          `json:"effect,omitempty"`
	Doubt      string          `json:"doubt,omitempty"`
	StartedAt  time.Time       `json:"started_at"`
	StateSince time.Time       `json:"state_since"`
	WrittenBy  string          `json:"written_by,omitempty"`
	WrittenAt  time.Time       `json:"written_at,omitzero"`
	ExpiresAt  time.Time       `json:"expires_at,omitzero"`
	Row        json.RawMessage `json:"row"`
}

// Read reads a key, given as the values of its columns. Only the local region must answer.
func Read(ctx context.Context, cfg *config.Config, parts []string) (*History, error) {
	local := &Region{Name: cfg.Region, Executions: []Execution{}}
	h := &History{Regions: []*Region{local}}
	err := local.open(ctx, cfg)
	if err == nil {
		h.Key, err = local.Reader.Table().CanonicalKey(ctx, local.Pool, parts)
	}
	if err == nil {
		err = local.read(ctx, h.Key)
	}
	if err != nil {
		h.Close()
		return nil, err
	}
	h.Columns = local.Reader.Table().KeyJSON(h.Key)
	var reads sync.WaitGroup
	for _, name := range cfg.Peers() {
		peer := &Region{Name: name, Executions: []Execution{}}
		h.Regions = append(h.Regions, peer)
		reads.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, RegionTimeout)
			defer cancel()
			err := peer.open(ctx, cfg)
			if err == nil {
				err = peer.read(ctx, h.Key)
			}
			if err != nil {
				peer.Error = err.Error()
			}
		})
	}
	reads.Wait()
	return h, nil
}

// Close drops the connections.
func (h *History) Close() {
	for _, region := range h.Regions {
		if region.Pool != nil {
			region.Pool.Close()
		}
	}
}

func (r *Region) open(ctx context.Context, cfg *config.Config) (err error) {
	if r.Pool, err = db.Connect(ctx, cfg.Regions[r.Name].Database); err == nil {
		r.Reader, err = ledger.OpenStore(ctx, r.Pool, ledger.StoreOptions{Region: r.Name, AsAdopted: true})
	}
	return err
}

func (r *Region) read(ctx context.Context, key keytable.Key) (err error) {
	// Grants first: what their holders go on to write is then seen too.
	if r.Grants, err = quorum.ReadGrants(ctx, r.Pool, key); err != nil {
		return err
	}
	if r.Items, err = compensation.NewQueue(r.Pool).OfKey(ctx, key); err != nil {
		return fmt.Errorf("read the key's compensations: %w", err)
	}
	records, err := r.Reader.Fetch(ctx, key)
	if err != nil {
		return fmt.Errorf("read the key: %w", err)
	}
	r.Record, r.Now = records[0], records[0].Now
	if r.Shown = records[0].Shown; r.Shown != nil {
		r.add(r.Shown)
	}
	for i := range records[0].Hidden {
		if v := &records[0].Hidden[i]; !v.Replay {
			r.add(v)
		}
	}
	return nil
}

var stateNames = map[crdt.State]string{crdt.Pending: "pending", crdt.Failed: "failed", crdt.Completed: "completed"}

func (r *Region) add(v *crdt.Version) {
	t := r.Reader.Table()
	outcome := t.Outcome(v.Row)
	e := Execution{
		Origin: v.Origin, Shown: v == r.Shown, State: stateNames[v.State], Deleted: v.Deleted, Status: outcome.Status, Effect: outcome.Effect,
		StartedAt: time.UnixMicro(v.Born).UTC(), StateSince: time.UnixMicro(v.Stamp).UTC(), Row: t.RowJSON(v.Row),
	}
	if e.Status == 0 {
		e.Doubt = Doubt(v)
	}
	if v.Editor != "" {
		e.WrittenBy, e.WrittenAt = v.Editor, time.UnixMicro(v.Edit).UTC()
	}
	if v.Expiry != crdt.Never {
		e.ExpiresAt = time.UnixMicro(v.Expiry).UTC()
	}
	r.Executions = append(r.Executions, e)
}

// Doubt returns why a version's outcome is unknown, or "".
func Doubt(v *crdt.Version) string {
	why, _ := v.Row.Get(keytable.DoubtColumn)
	return string(why)
}
