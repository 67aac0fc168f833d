package replicate

import (
	"context"
	_ "embed"
	"errors"
	"fmt"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/db/slot"
)

// open makes sure that the peer is who the configuration says, and that the
// stream can go on from the stored position. If not, a resync is owed.
func (s *session) open(ctx context.Context) error {
	seen, err := s.observe(ctx)
	if err != nil {
		return err
	}
	s.position.Lineage, s.source, s.slotAt = completed(s.position.Lineage, seen.lineage), seen.lineage.Source, seen.confirmed
	if seen.lineage.Source == incomplete {
		// Once it is mended the source will differ, which is a gap.
		next := s.position
		next.Lineage.Source = incomplete
		return errors.Join(s.incompleteSource(), s.moveTo(ctx, next))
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
	if err := s.Store.CheckPeer(s.reader); err != nil {
		return seen, err
	}
	if err := s.takePosition(ctx); err != nil {
		return seen, err
	}
	if err := s.readPeer(ctx, &seen); err != nil {
		return seen, err
	}
	if !seen.listed {
		return seen, fmt.Errorf("%s does not count %s among its regions; add it to the configuration there, and restart that agent or run `idemesh migrate`", s.peer, s.Config.Region)
	}
	if err := s.claim(ctx, s.Store.Identity().Instance, &seen); err != nil {
		return seen, err
	}
	seen.lineage.LocalTable = s.Store.Table().OID
	return seen, s.readLocal(ctx, &seen.lineage)
}

// historySQL names a cluster and its timeline, within which a log position means one thing.
const historySQL = `(SELECT system_identifier::text FROM pg_control_system()) || '/' || left(pg_walfile_name(pg_current_wal_insert_lsn()), 8)`

var (
	//go:embed source.sql
	sourceSQL string
	//go:embed claim_marker.sql
	claimMarkerSQL string
)

// incomplete is what sourceSQL gives while some writes do not reach the stream.
const incomplete = "incomplete"

func (s *session) incompleteSource() error {
	return fmt.Errorf("the table of %s is not published, or its triggers are off; run `idemesh migrate` there", s.peer)
}

func (s *session) readLocal(ctx context.Context, into *merge.Lineage) error {
	return s.local.QueryRow(ctx, "SELECT "+historySQL+", truncations, 'idemesh.peers'::regclass::oid FROM idemesh.region").
		Scan(&into.Local, &into.Truncations, &into.LocalSchema)
}

func (s *session) readPeer(ctx context.Context, seen *observed) error {
	var database string
	s.tableOID = s.reader.Table().OID
	err := s.remote.QueryRow(ctx, "SELECT current_database(), "+historySQL+", EXISTS (SELECT FROM idemesh.peers WHERE region = $2), ("+sourceSQL+")",
		s.tableOID, s.Config.Region).Scan(&database, &seen.lineage.Peer, &seen.listed, &seen.lineage.Source)
	if err != nil {
		return fmt.Errorf("read the state of %s: %w", s.peer, err)
	}
	seen.lineage.Table = fmt.Sprintf("%s/%d", s.reader.Identity().Instance, s.tableOID)
	seen.lineage.MappingChanged = s.reader.Identity().History.Changed
	s.slot = slot.Name(s.Config.Region, database)
	return nil
}

// claim makes this process the peer's only reader of this region's name. instance is this region's database.
func (s *session) claim(ctx context.Context, instance string, seen *observed) error {
	var claimed bool
	err := s.remote.QueryRow(ctx, claimMarkerSQL, s.Config.Region, instance, s.process, s.slot, db.QuickTimeout.Microseconds()).
		Scan(&claimed, &seen.markerSeq, &seen.acknowledged)
	if err != nil {
		return fmt.Errorf("claim the marker in %s: %w", s.peer, err)
	}
	if !claimed {
		return fmt.Errorf("another agent is reading %s as region %s; if it has a database of its own, give it a name of its own", s.peer, s.Config.Region)
	}
	return s.takeSlot(ctx, seen)
}
