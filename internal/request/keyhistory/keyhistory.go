// Package keyhistory reads what happened to one key in every region, for
// `idemesh keys` and the dashboard. It reads this region's database, and asks the others' agents.
package keyhistory

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/compensation/provider"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
)

// RegionTimeout is how long one region may take to answer.
const RegionTimeout = 15 * time.Second

// History is what every region holds of one key.
type History struct {
	Key keytable.Key `json:"-"`
	// Table is the label of the key's table.
	Table string `json:"table"`
	// Columns is the key as {column: value}.
	Columns json.RawMessage `json:"key"`
	Answer  Answer          `json:"answer"`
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
	// Listed is the provider's last answer to this region.
	Listed []provider.Effect `json:"listed,omitempty"`

	Standing `json:"-"`
}

// Standing is for a caller that goes on to change the key.
type Standing struct {
	// Shown is the row in the region's table, if any, and Now the region's clock.
	Shown *crdt.Version
	Now   int64
	// InDoubt is as in [ledger.Record].
	InDoubt bool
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

// Reader reads keys from one region.
type Reader struct {
	Store *ledger.Store
	Node  *peer.Node
	Peers []string
	// Captured has each region wait until its ledger has the key's last write, so that times are no forecasts.
	// A region that cannot do so has an Error, beside what its table shows.
	Captured bool
}

type question struct {
	Key      keytable.Key
	Captured bool
}

type answer struct {
	Region   Region
	Standing Standing
}

var readKey = peer.Procedure[Reader, question, answer]{Name: "keys/read", Do: Reader.readHere}

// Serve lets the other regions read this one's keys.
func (r Reader) Serve() {
	readKey.Serve(r.Node, r)
	findKeys.Serve(r.Node, r)
}

func (r Reader) regions() []string { return append([]string{r.Store.Region()}, r.Peers...) }

// Read reads a key, given as its table's label and the values of its columns. One region must answer.
func (r Reader) Read(ctx context.Context, label string, parts []string) (*History, error) {
	key, err := r.Store.CanonicalKey(ctx, label, parts)
	h := &History{Table: label, Regions: make([]*Region, 1+len(r.Peers))}
	switch {
	case err == nil:
		h.Columns = r.Store.Table(label).KeyJSON(key)
	case errors.Is(err, keytable.ErrBadKey) || errors.Is(err, ledger.ErrNoTable) || r.Captured:
		return nil, err
	default:
		// Some types need the database for their spelling. A region that spells the key otherwise says so.
		key = keytable.KeyIn(label, parts...)
	}
	h.Key = key
	failures := make([]error, len(h.Regions))
	ctx, cancel := context.WithTimeout(ctx, RegionTimeout)
	defer cancel()
	peer.Each(r.regions(), func(i int, name string) {
		got, err := readKey.Ask(ctx, r.Node, r, name, question{key, r.Captured})
		got.Region.Standing = got.Standing
		if err != nil {
			got.Region = Region{Name: name, Error: err.Error(), Executions: []Execution{}}
		}
		h.Regions[i], failures[i] = &got.Region, err
	})
	if errors.Is(failures[0], keytable.ErrBadKey) || !slices.Contains(failures, nil) {
		return nil, failures[0]
	}
	h.Answer = answerFor(h.Regions)
	return h, nil
}

func (r Reader) readHere(ctx context.Context, q question) (a answer, err error) {
	store, region := r.Store, &a.Region
	region.Name, region.Executions = store.Region(), []Execution{}
	// Grants first: what their holders go on to write is then seen too.
	if region.Grants, err = quorum.ReadGrants(ctx, store.Pool(), q.Key); err != nil {
		return a, err
	}
	if q.Captured {
		if _, err := store.Captured(ctx, q.Key); err != nil {
			region.Error = err.Error()
		}
	}
	queue := compensation.NewQueue(store.Pool())
	if region.Items, err = queue.OfKey(ctx, q.Key); err != nil {
		return a, fmt.Errorf("read the key's compensations: %w", err)
	}
	if region.Listed, err = queue.Listed(ctx, q.Key); err != nil {
		return a, fmt.Errorf("read the provider's last answer: %w", err)
	}
	records, err := store.Fetch(ctx, q.Key)
	if err != nil {
		return a, fmt.Errorf("read the key: %w", err)
	}
	record := records[0]
	a.Standing = Standing{record.Shown, record.Now, record.InDoubt}
	for i, v := range record.Versions() {
		if !v.Replay {
			region.Executions = append(region.Executions, describe(store.Table(q.Key.Label()), &v, i == 0 && record.Shown != nil))
		}
	}
	return a, nil
}

var stateNames = map[crdt.State]string{crdt.Pending: "pending", crdt.Failed: "failed", crdt.Completed: "completed"}

func describe(t *keytable.Table, v *crdt.Version, shown bool) Execution {
	outcome := t.Outcome(v.Row)
	e := Execution{
		Origin: v.Origin, Shown: shown, State: stateNames[v.State], Deleted: v.Deleted, Status: outcome.Status, Effect: outcome.Effect,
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
	return e
}

// Doubt returns why a version's outcome is unknown, or "".
func Doubt(v *crdt.Version) string {
	why, _ := v.Row.Get(keytable.DoubtColumn)
	return string(why)
}
