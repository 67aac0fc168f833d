package replicate

import (
	"context"
	_ "embed"
	"fmt"
	"time"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/keytable"
)

// open makes sure that the peer is who the configuration says, and that the
// stream can go on from the stored position. If not, a resync is owed.
func (s *session) open(ctx context.Context) error {
	seen, err := s.observe(ctx)
	if err != nil {
		return err
	}
	if lostHistory(s.position, seen) {
		if err := s.Store.RecoverItems(ctx, s.local, s.remote, s.peer, s.position.Heard); err != nil {
			return err
		}
	}
	if reason := findGap(s.position, seen); reason != "" {
		return s.startOver(ctx, reason, seen)
	}
	// What a killed agent committed may not have reached the disk yet.
	return s.moveTo(ctx, s.position)
}

func (s *session) observe(ctx context.Context) (seen observed, err error) {
	ctx, cancel := context.WithTimeout(ctx, 3*db.QuickTimeout)
	defer cancel()
	if s.reader, err = merge.NewReader(ctx, s.remote, s.peer); err != nil {
		return seen, fmt.Errorf("region %s: %w", s.peer, err)
	}
	if difference := s.Store.Identity().Mapping.Disagreement(s.reader.Identity().Mapping); difference != "" {
		return seen, fmt.Errorf("%s maps its table differently (%s there); give both regions the same table section and run `idemesh migrate`", s.peer, difference)
	}
	if err := s.takePosition(ctx); err != nil {
		return seen, err
	}
	if seen, err = s.claim(ctx); err != nil {
		return seen, err
	}
	err = s.local.QueryRow(ctx, "SELECT "+historySQL+", truncations FROM idemesh.region").Scan(&seen.lineage.Local, &seen.lineage.Truncations)
	return seen, err
}

// historySQL names a cluster and its timeline, within which a log position means one thing.
const historySQL = `(SELECT system_identifier::text FROM pg_control_system()) || '/' || left(pg_walfile_name(pg_current_wal_insert_lsn()), 8)`

// claim makes this process the peer's only reader of this region's name.
func (s *session) claim(ctx context.Context) (seen observed, err error) {
	self, instance := s.Config.Region, s.Store.Identity().Instance
	var database string
	var listed bool
	var published int
	err = s.remote.QueryRow(ctx, `
		SELECT current_database(), `+historySQL+`, EXISTS (SELECT FROM idemesh.peers WHERE region = $1),
		       (SELECT count(*) FROM pg_publication_rel r JOIN pg_publication p ON p.oid = r.prpubid WHERE p.pubname = ANY ($2) AND r.prrelid = $3::oid)`,
		self, keytable.Publications, s.reader.Table().OID).Scan(&database, &seen.lineage.Peer, &listed, &published)
	switch {
	case err != nil:
		return seen, fmt.Errorf("read the state of %s: %w", s.peer, err)
	case !listed:
		return seen, fmt.Errorf("%s does not count %s among its regions; add it to the configuration there, and restart that agent or run `idemesh migrate`", s.peer, self)
	case published < len(keytable.Publications):
		return seen, fmt.Errorf("the table of %s is not published; run `idemesh migrate` there", s.peer)
	}
	seen.lineage.Table = fmt.Sprintf("%s/%d", s.reader.Identity().Instance, s.reader.Table().OID)
	s.slot = slot.Name(self, database)

	var claimed bool
	err = s.remote.QueryRow(ctx, claimMarkerSQL,
		self, instance, s.process, s.slot, db.QuickTimeout.Microseconds()).Scan(&claimed, &seen.markerSeq, &seen.acknowledged)
	if err != nil {
		return seen, fmt.Errorf("claim the marker in %s: %w", s.peer, err)
	}
	if !claimed {
		return seen, fmt.Errorf("another agent is reading %s as region %s; if it has a database of its own, give it a name of its own", s.peer, self)
	}
	// After a link has hung, the peer still serves the old connections, and one holds the slot.
	_, err = s.remote.Exec(ctx, `
		SELECT pg_terminate_backend(pid, $1) FROM pg_stat_activity
		WHERE regexp_replace(application_name, '^idemesh/[0-9]+', 'idemesh') = 'idemesh reader ' || $2 AND datname = current_database()
		  AND usename = session_user AND pid <> pg_backend_pid()`, (2 * time.Second).Milliseconds(), self)
	if err != nil {
		return seen, fmt.Errorf("end earlier connections to %s: %w", s.peer, err)
	}
	return seen, s.readSlot(ctx, &seen)
}

//go:embed claim_marker.sql
var claimMarkerSQL string
