// Package keys shows and frees one key in every region, for operators. It
// talks to the regions' databases, and needs no agent.
package keys

import (
	"context"
	"encoding/json"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
)

// regionTimeout is how long one region may take to answer.
const regionTimeout = 15 * time.Second

// Survey is what every region holds of one key. It must be closed.
type Survey struct {
	// Key is {column: value}.
	Key json.RawMessage `json:"key"`
	// Regions begin with the local one.
	Regions []*Region `json:"regions"`

	key   keytable.Key
	lease time.Duration
}

// Region is one region's part of a Survey.
type Region struct {
	Name string `json:"region"`
	// Error says why the region could not be read.
	Error      string      `json:"error,omitempty"`
	Executions []Execution `json:"executions"`
	// Grants are the region's live votes for the key, on a quorum route.
	Grants []quorum.Grant `json:"grants,omitempty"`
	// Released is set once Release has removed the region's row or grants.
	Released bool `json:"released,omitempty"`

	pool   *pgxpool.Pool
	reader *merge.Reader
	shown  *crdt.Version
	// now is the region's clock.
	now int64
}

// Execution is one version of one run.
type Execution struct {
	Origin string `json:"origin"`
	// Shown marks the row in the application's table.
	Shown     bool            `json:"shown"`
	State     string          `json:"state"`
	Deleted   bool            `json:"deleted"`
	Status    int             `json:"status_code,omitempty"`
	Doubt     string          `json:"doubt,omitempty"`
	StartedAt time.Time       `json:"started_at"`
	WrittenAt time.Time       `json:"written_at,omitzero"`
	ExpiresAt time.Time       `json:"expires_at,omitzero"`
	Row       json.RawMessage `json:"row"`
}

// Look reads a key, given as the values of its columns. Only the local region must answer.
func Look(ctx context.Context, cfg *config.Config, parts []string) (*Survey, error) {
	local := &Region{Name: cfg.Region, Executions: []Execution{}}
	s := &Survey{Regions: []*Region{local}, lease: cfg.Lease}
	err := local.open(ctx, cfg)
	if err == nil {
		s.key, err = local.reader.Table().CanonicalKey(ctx, local.pool, parts)
	}
	if err == nil {
		err = local.read(ctx, s.key)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	s.Key = local.reader.Table().KeyJSON(s.key)
	var reads sync.WaitGroup
	for _, name := range cfg.Peers() {
		peer := &Region{Name: name, Executions: []Execution{}}
		s.Regions = append(s.Regions, peer)
		reads.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, regionTimeout)
			defer cancel()
			err := peer.open(ctx, cfg)
			if err == nil {
				err = peer.read(ctx, s.key)
			}
			if err != nil {
				peer.Error = err.Error()
			}
		})
	}
	reads.Wait()
	return s, nil
}

// Close drops the connections.
func (s *Survey) Close() {
	for _, region := range s.Regions {
		if region.pool != nil {
			region.pool.Close()
		}
	}
}

func (r *Region) open(ctx context.Context, cfg *config.Config) (err error) {
	if r.pool, err = db.Connect(ctx, cfg.Regions[r.Name].Database); err == nil {
		r.reader, err = merge.NewReader(ctx, r.pool, r.Name)
	}
	return err
}

func (r *Region) read(ctx context.Context, key keytable.Key) (err error) {
	// Grants first: what their holders go on to write is then seen too.
	if r.Grants, err = quorum.ReadGrants(ctx, r.pool, key); err != nil {
		return err
	}
	return r.pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		records, err := r.reader.Read(ctx, conn.Conn(), []keytable.Key{key})
		if err != nil {
			return fmt.Errorf("read the key: %w", err)
		}
		if r.shown = records[0].Shown; r.shown != nil {
			r.add(r.shown)
		}
		for i := range records[0].Hidden {
			r.add(&records[0].Hidden[i])
		}
		return conn.QueryRow(ctx, "SELECT "+keytable.NowSQL).Scan(&r.now)
	})
}

var stateNames = map[crdt.State]string{crdt.Pending: "pending", crdt.Failed: "failed", crdt.Completed: "completed"}

func (r *Region) add(v *crdt.Version) {
	t := r.reader.Table()
	e := Execution{
		Origin: v.Origin, Shown: v == r.shown, State: stateNames[v.State], Deleted: v.Deleted, Status: t.Outcome(v.Row).Status,
		StartedAt: time.UnixMicro(v.Born).UTC(), Row: t.RowJSON(v.Row),
	}
	if e.Status == 0 {
		e.Doubt = doubt(v)
	}
	if v.Editor != "" {
		e.WrittenAt = time.UnixMicro(v.Edit).UTC()
	}
	if v.Expiry != crdt.Never {
		e.ExpiresAt = time.UnixMicro(v.Expiry).UTC()
	}
	r.Executions = append(r.Executions, e)
}

func doubt(v *crdt.Version) string {
	why, _ := v.Row.Get(keytable.DoubtColumn)
	return string(why)
}
