package quorum

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
)

// The functions here serve commands.

// Status is how a region stands.
type Status struct {
	// Voting is false until the region's agent has made sure that it lacks no grant.
	Voting bool `json:"voting"`
	// Regions are those of the agent's configuration, of which Majority must grant a key.
	Regions  []string `json:"regions"`
	Majority int      `json:"majority"`
	// Changing is true until the last addition or removal of a region has taken
	// effect here. The next must wait until it is false in every region.
	Changing bool `json:"changing"`
}

// ReadStatus reports on the region whose database pool reaches.
func ReadStatus(ctx context.Context, pool *pgxpool.Pool) (Status, error) {
	own, err := book{pool: pool}.seat(ctx)
	s := own.shown()
	return Status{Voting: s.Voting, Regions: append([]string{}, s.Roster()...), Majority: s.Roster().Majority(), Changing: len(s.Rosters) > 1}, err
}

// Warning says what is fragile about quorum routes in a mesh of so many
// regions, or returns "".
func Warning(regions int) string {
	if regions != 2 {
		return ""
	}
	return "with two regions a quorum route needs both, so it refuses new keys while either is down: add a third region"
}

// Grant is a live grant as an operator sees it.
type Grant struct {
	Execution string    `json:"execution"`
	Holder    string    `json:"holder"`
	StartedAt time.Time `json:"started_at"`
	ExpiresAt time.Time `json:"expires_at"`
}

// ReadGrants returns the live grants that one region holds for key.
func ReadGrants(ctx context.Context, pool *pgxpool.Pool, key keytable.Key) ([]Grant, error) {
	entries, err := book{pool: pool}.entries(ctx, `idemesh.quorum_grants g WHERE key = $1 AND NOT freed
		AND expires > least(`+keytable.NowSQL+`, (SELECT heard FROM idemesh.peers p WHERE p.region = g.region)) ORDER BY execution`, digestOf(key))
	grants := make([]Grant, len(entries))
	for i, e := range entries {
		grants[i] = Grant{e.Execution, e.Region, startOf(e.Execution).UTC(), time.UnixMicro(e.Expires).UTC()}
	}
	return grants, err
}

// Free ends the given grants of key in one region, whose agent passes that on.
// An execution that won the key after they were read keeps it.
func Free(ctx context.Context, pool *pgxpool.Pool, key keytable.Key, grants []Grant) error {
	entries := make([]entry, len(grants))
	for i, g := range grants {
		entries[i] = entry{Key: digestOf(key), Grant: protocol.Grant{Execution: g.Execution, Region: g.Holder, Expires: g.ExpiresAt.UnixMicro()}.Ended()}
	}
	return book{pool: pool}.merge(ctx, announceGrant, entries...)
}

// HandOn merges the grants of a region that is leaving into one that stays.
// Those that stay also copy from each other, which misses no held key; this
// adds the grants that the leaver freed and had not yet passed on.
func HandOn(ctx context.Context, node *peer.Node, leaving string, staying *pgxpool.Pool) error {
	return book{pool: staying}.copyFrom(ctx, func(after entry) (page, error) { return peer.Call[page](ctx, node, leaving, callList, after) })
}

// Recopy has a region stop voting until its agent has copied its peers' grants.
func Recopy(ctx context.Context, pool *pgxpool.Pool) error {
	if _, err := (book{pool: pool}).reseat(ctx, func(s *seat) { s.lineage, s.standing.Voting = "", false }); err != nil {
		return fmt.Errorf("stop voting: %w", err)
	}
	return nil
}
