package feed

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/problem"
)

// greeting opens each connection.
type greeting struct {
	Format int                     `json:"format"`
	Tables map[string]tableMapping `json:"tables"`
	After  ledger.Position         `json:"after"`
}

// tableMapping is a table's, with those that it had before.
type tableMapping struct {
	keytable.Mapping
	keytable.History
}

// disagreement is empty if the regions have some table in common, and can merge each such table alike.
func (g greeting) disagreement(ours keytable.Identities) string {
	common := false
	for _, own := range ours {
		theirs, both := g.Tables[own.Mapping.Label()]
		if difference := own.Disagreement(keytable.Identity{Mapping: theirs.Mapping, History: theirs.History}); both && difference != "" {
			return own.Mapping.Blame(errors.New(difference)).Error()
		}
		common = common || both
	}
	if !common {
		return "no table has the same label"
	}
	return ""
}

// welcome is what a region knows of the one that greets it. Times are by its own clock.
type welcome struct {
	Clock int64 `json:"clock"`
	// Known is set if the reader's position is in this region's history.
	Known bool `json:"known"`
	// Asked and Acknowledged are as in idemesh.readers.
	Asked        int64 `json:"asked"`
	Acknowledged int64 `json:"acknowledged"`
}

// serveGreeting writes nothing: a region whose database is read-only may still have versions to give.
func (f *Feeds) serveGreeting(ctx context.Context, from string, g greeting) (w welcome, err error) {
	if g.Format != keytable.Format {
		return w, problem.New(http.StatusConflict, "other-format", "Region %s has a feed of format %d, and %s reads format %d; upgrade the one with the lower.", f.Ledger.Region, keytable.Format, from, g.Format)
	}
	ours, err := keytable.ReadIdentities(ctx, f.Pool)
	if err != nil {
		return w, err
	}
	if difference := g.disagreement(ours); difference != "" {
		return w, problem.New(http.StatusConflict, "other-mapping", "In %s and %s, %s; give both regions the same table section and run `idemesh migrate`.", f.Ledger.Region, from, difference)
	}
	if w.Known, err = ledger.Knows(ctx, f.Pool, g.After); err != nil {
		return w, err
	}
	var listed, paused bool
	err = f.Pool.QueryRow(ctx, `SELECT EXISTS (SELECT FROM idemesh.peers WHERE region = $1), paused_at IS NOT NULL, coalesce(asked, 0), coalesce(acknowledged, 0), `+keytable.NowSQL+`
		FROM idemesh.region LEFT JOIN idemesh.readers r ON r.region = $1`, from).Scan(&listed, &paused, &w.Asked, &w.Acknowledged, &w.Clock)
	switch {
	case err != nil:
	case !listed || !slices.Contains(f.Peers, from):
		err = f.notAPeer(from)
	case paused:
		err = problem.New(http.StatusServiceUnavailable, "paused", "Region %s is paused; run `idemesh region resume` there.", f.Ledger.Region)
	}
	return w, err
}

func (f *Feeds) notAPeer(from string) error {
	return problem.New(http.StatusForbidden, "not-a-peer", "Region %s does not count %s among its regions; add it to the configuration there, and reload that agent.", f.Ledger.Region, from)
}

// greet also measures how far the two databases' clocks differ.
func (l *link) greet(ctx context.Context, after ledger.Position) (w welcome, differs int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, peer.MaxSilence)
	defer cancel()
	ours, err := keytable.ReadIdentities(ctx, l.Pool)
	if err != nil {
		return w, 0, err
	}
	g := greeting{keytable.Format, map[string]tableMapping{}, after}
	for _, own := range ours {
		g.Tables[own.Mapping.Label()] = tableMapping{own.Mapping, own.History}
	}
	asked := time.Now()
	w, err = peer.Call[welcome](ctx, l.Node, l.peer, greetCall, g)
	there := reading{w.Clock, asked, time.Now()}
	if errors.Is(err, peer.ErrUnknownCall) {
		return w, 0, fmt.Errorf("%s runs an earlier release, which has no feed; upgrade it, and the two catch up (or correct regions.%[1]s.agent)", l.peer)
	} else if err != nil {
		return w, 0, err
	}
	here, err := readClock(ctx, l.Pool)
	return w, skew(here, there), err
}
