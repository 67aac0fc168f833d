package ledger

import (
	"context"
	_ "embed"
	"fmt"
	"reflect"
	"slices"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/idemesh/idemesh/crdt"
)

// position is the rows of idemesh.capture and idemesh.tables, where each field has its invariant.
type position struct {
	// Progress has no Gap, since each table has its own.
	crdt.Progress
	writer    pgtype.UUID
	shift     int64
	part, seq int64
	// tables are in the order of Writer.tables.
	tables []tablePosition
}

type tablePosition struct {
	id            int16
	label         string
	source, shape string
	gap           crdt.Gap
	scan          scanStage
	scanAfter     []byte
	forgotten     int64
}

func (p *position) of(t *followed) *tablePosition { return &p.tables[t.n] }

// progress is how far capture has read one table.
func (p *position) progress(t *followed) crdt.Progress {
	progress := p.Progress
	progress.Gap = p.of(t).gap
	return progress
}

func (p *position) hasGap() bool {
	return slices.ContainsFunc(p.tables, func(t tablePosition) bool { return t.gap.State != crdt.GapClosed })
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
	err = conn.QueryRow(ctx, takePositionSQL).Scan(&p.writer, &p.shift, &p.Commit, &p.Passed, &p.Clock, &p.part, &p.seq)
	if err != nil {
		return p, fmt.Errorf("take over the ledger: %w", err)
	}
	rows, _ := conn.Query(ctx, "SELECT id, label, source, shape, gap, gap_from, gap_until, gap_place, scan, scan_after, forgotten FROM idemesh.tables ORDER BY id")
	p.tables, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (t tablePosition, err error) {
		var gap string
		err = row.Scan(&t.id, &t.label, &t.source, &t.shape, &gap, &t.gap.From, &t.gap.Until, &t.gap.Place, &t.scan, &t.scanAfter, &t.forgotten)
		t.gap.State = crdt.GapState(slices.Index(gapNames, gap))
		return t, err
	})
	return p, err
}

// save is given the id and the mapping's version of each table whose rows the step has read.
func (p *position) save(batch *pgx.Batch, last *position, mappings []string) {
	batch.Queue(savePositionSQL, pgx.StrictNamedArgs{
		"last_place": last.Commit, "last_seq": last.seq, "mappings": mappings,
		"writer": p.writer, "shift": p.shift, "place": p.Commit, "passed": p.Passed, "clock": p.Clock, "part": p.part, "seq": p.seq,
	})
	for i, t := range p.tables {
		if !reflect.DeepEqual(t, last.tables[i]) {
			batch.Queue(`UPDATE idemesh.tables SET (source, shape, gap, gap_from, gap_until, gap_place, scan, scan_after, forgotten)
				= ($2, $3, $4, $5, $6, $7, $8, $9, $10) WHERE id = $1`,
				t.id, t.source, t.shape, gapNames[t.gap.State], t.gap.From, t.gap.Until, t.gap.Place, t.scan, t.scanAfter, t.forgotten)
		}
	}
}
