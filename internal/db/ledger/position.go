package ledger

import (
	"context"
	_ "embed"
	"fmt"
	"slices"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/idemesh/idemesh/crdt"
)

// position is the rows of idemesh.capture and idemesh.tables, where each field has its invariant.
type position struct {
	crdt.Progress
	writer    pgtype.UUID
	source    string
	shift     int64
	part, seq int64
	forgotten int64

	tableID   int16
	shape     string
	scan      scanStage
	scanAfter []byte
}

// gapNames are the values of idemesh.tables.gap.
var gapNames = []string{crdt.GapClosed: "closed", crdt.GapAdoption: "adoption", crdt.GapLostSlot: "lost_slot"}

func (p *position) lsn() pglogrepl.LSN { return pglogrepl.LSN(int64(p.Commit) - p.shift) }

var (
	//go:embed take_position.sql
	takePositionSQL string
	//go:embed save_position.sql
	savePositionSQL string
)

// takePosition makes this process the ledger's writer. Its commit also makes the last writer's durable.
func takePosition(ctx context.Context, conn *pgx.Conn) (p position, err error) {
	var gap string
	err = conn.QueryRow(ctx, takePositionSQL, defaultTable).Scan(&p.writer, &p.source, &p.shift, &p.Commit, &p.Passed, &p.Clock, &p.part, &p.seq, &p.forgotten,
		&p.tableID, &p.shape, &gap, &p.Gap.From, &p.Gap.Until, &p.Gap.Place, &p.scan, &p.scanAfter)
	if err != nil {
		return p, fmt.Errorf("take over the ledger: %w", err)
	}
	p.Gap.State = crdt.GapState(slices.Index(gapNames, gap))
	return p, nil
}

func (p *position) save(batch *pgx.Batch, last *position, mapping string) {
	batch.Queue(savePositionSQL, pgx.StrictNamedArgs{
		"last_place": last.Commit, "last_seq": last.seq,
		"writer": p.writer, "source": p.source, "shift": p.shift, "place": p.Commit, "passed": p.Passed, "clock": p.Clock, "part": p.part, "seq": p.seq, "forgotten": p.forgotten,
		"table": p.tableID, "shape": p.shape, "gap": gapNames[p.Gap.State], "gap_from": p.Gap.From, "gap_until": p.Gap.Until, "gap_place": p.Gap.Place,
		"mapping": mapping, "scan": p.scan, "scan_after": p.scanAfter,
	})
}
