package feed

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/problem"
)

// markerRequest is a row of idemesh.readers.
type markerRequest struct {
	Lineage      string `json:"lineage"`
	Acknowledged int64  `json:"acknowledged"`
}

// marker is a mark in the peer's WAL. Once its feed has passed that, so has all that it committed before it was asked.
type marker struct {
	mark  crdt.Place
	asked time.Time
	// clock is no later than this region's database's at that moment.
	clock int64
}

// maxMarkers bounds the markers that wait. Only the newest that comes back counts.
const maxMarkers = 1000

// writeMarkerSQL returns nothing while another database reads under the same name, and has asked within 2 s.
const writeMarkerSQL = `WITH noted AS (
		INSERT INTO idemesh.readers AS r SELECT region, $2, ` + keytable.NowSQL + `, $3 FROM idemesh.peers WHERE region = $1
		ON CONFLICT (region) DO UPDATE SET (lineage, asked, acknowledged) = (excluded.lineage, excluded.asked, excluded.acknowledged)
		WHERE r.lineage IN ('', excluded.lineage) OR abs(excluded.asked - r.asked) > 2000000
		RETURNING true),
	marked AS (` + ledger.MarkerSQL + `)
	SELECT mark, ` + ledger.PublishedSQL + ` FROM noted, marked`

func (f *Feeds) serveMarker(ctx context.Context, from string, asked markerRequest) (mark crdt.Place, err error) {
	var published bool
	err = f.Pool.QueryRow(ctx, writeMarkerSQL, from, asked.Lineage, asked.Acknowledged).Scan(&mark, &published)
	if errors.Is(err, pgx.ErrNoRows) {
		return 0, problem.New(http.StatusConflict, "name-in-use", "Another database reads %s as region %s, or that region has been removed; give a copy a name of its own, with `idemesh migrate --cloned`.", f.Ledger.Region, from)
	} else if err != nil {
		return 0, fmt.Errorf("write a marker: %w", err)
	}
	if !published {
		return 0, problem.New(http.StatusServiceUnavailable, "not-leading", "The publication in %s has changed, and its table has yet to be compared with the ledger.", f.Ledger.Region)
	}
	return mark, nil
}

// readClockEvery is how soon a database is found to be read-only, or its clock to have stepped forward.
const readClockEvery = 900 * time.Millisecond

func (c *connection) askForMarker(ctx context.Context) error {
	if time.Since(c.here.asked) > readClockEvery {
		here, err := readClock(ctx, c.Pool)
		if errors.Is(err, db.ErrReadOnly) {
			c.end(err)
		}
		if err != nil {
			return err
		}
		c.here = here
	}
	var err error
	m := marker{asked: time.Now()}
	m.clock = c.here.earliest(m.asked)
	m.mark, err = peer.Call[crdt.Place](ctx, c.Node, c.peer, markerCall, markerRequest{c.lineage, c.durablyHeard.Load()})
	c.mu.Lock()
	c.markerProblem = ""
	if err != nil {
		c.markerProblem = err.Error()
	} else {
		c.markers = append(c.markers[:min(len(c.markers), maxMarkers-1)], m)
	}
	passed := err == nil && m.mark <= c.passed
	c.mu.Unlock()
	if passed { // Its frame has come before its own answer.
		return c.do(ctx, c.record)
	}
	return err
}

// captureSlack is how old capture's clock can be in a quiet database.
const captureSlack = 2 * time.Second

// takeMarkers returns the newest marker that the merged frames have passed, and forgets those up to it.
// This region's own capture must have come as far, since a peer's row waits for it wherever the table is ahead.
func (c *connection) takeMarkers(captured int64) marker {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, m := range slices.Backward(c.markers) {
		if m.mark <= c.passed && m.clock <= captured+captureSlack.Microseconds() {
			c.markers = c.markers[i+1:]
			return m
		}
	}
	return marker{}
}
