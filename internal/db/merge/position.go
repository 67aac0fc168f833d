package merge

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

// Lineage names the histories that a position belongs to. Under any other it means nothing.
type Lineage struct {
	// Peer and Local each name a cluster and its timeline.
	Peer  string `json:"peer"`
	Local string `json:"local"`
	// Table names the peer's adoption and its table.
	Table       string `json:"table"`
	Truncations int64  `json:"truncations"`
	// Source tells one setup of the peer's publications from any other.
	Source string `json:"source,omitempty"`
	// LocalTable and LocalSchema are the OIDs of this region's table and of idemesh.peers. A restore from a dump changes them.
	LocalTable  uint32 `json:"local_table,omitempty"`
	LocalSchema uint32 `json:"local_schema,omitempty"`
	// MappingChanged is the peer's. Rows that it took for expired before then were never sent.
	MappingChanged int64 `json:"mapping_changed,omitempty"`
}

// Position is a row of idemesh.peers: how much of a peer has been applied.
type Position struct {
	Lineage Lineage
	LSN     pglogrepl.LSN
	// SkipTo is how far a catch-up may have moved the slot. Past LSN, only a scan of the table can bring that log's rows.
	SkipTo pglogrepl.LSN
	// The newest applied marker is number MarkerSeq, written at Heard on the
	// peer's clock. Every transaction below AppliedXid has been applied.
	AppliedXid, MarkerSeq, Heard int64
	// Resync is why one is owed, or empty. It goes on after the key ResyncAfter.
	Resync              string
	ResyncAfter         keytable.Key
	ResyncRows, Resyncs int64
}

// Checkpoint is a position that commits with the last rows of a batch.
type Checkpoint struct {
	Peer string
	Position
	// Replaces is the position that must be stored now. Another means that the row was restored meanwhile.
	Replaces Position
	// CaughtUp, if set, is a time such that all that the peer committed before it is now applied.
	CaughtUp time.Time
	// Durable waits for the disk, which also makes all earlier merges durable.
	Durable bool
}

// ErrStalePosition means that this region no longer holds all that its position says.
var ErrStalePosition = errors.New("this region's tables were emptied, restored or replaced, or the peer was removed")

//go:embed save_position.sql
var savePositionSQL string

// ReadPosition returns pgx.ErrNoRows for a region that is not a peer.
func ReadPosition(ctx context.Context, conn *pgx.Conn, peer string) (p Position, err error) {
	var after []string
	err = conn.QueryRow(ctx, `
		SELECT coalesce(lineage, '{}')::jsonb, lsn::text, skip_to::text, applied_xid, marker_seq, heard, coalesce(resync, ''), resync_after, resync_rows, resyncs
		FROM idemesh.peers WHERE region = $1`, peer).
		Scan(&p.Lineage, &p.LSN, &p.SkipTo, &p.AppliedXid, &p.MarkerSeq, &p.Heard, &p.Resync, &after, &p.ResyncRows, &p.Resyncs)
	p.ResyncAfter = keytable.NewKey(after...)
	return p, err
}

// saving stores the checkpoint, if there is one, and tells an idle revisiter whether it has work. The transaction must have begun.
func (s *Store) saving(c *Checkpoint) []statement {
	if c == nil {
		return nil
	}
	save := c.save()
	save.args = append(save.args, strconv.AppendBool(nil, s.revisiterWaits.Load()))
	save.row = func(values [][]byte) error {
		if values[0] != nil {
			loop.Offer(s.anyKeyWaits, string(values[0]) == "t")
		}
		return nil
	}
	if c.Durable {
		return []statement{save, waitForDisk}
	}
	return []statement{save}
}

func (c *Checkpoint) save() statement {
	age := []byte{}
	if !c.CaughtUp.IsZero() {
		age = fmt.Appendf(age, "%d microseconds", time.Since(c.CaughtUp).Microseconds())
	}
	lineage, _ := json.Marshal(c.Lineage) // Strings and numbers always marshal.
	n := func(number int64) []byte { return strconv.AppendInt(nil, number, 10) }
	return statement{sql: savePositionSQL, rows: 1, tooFew: ErrStalePosition, args: [][]byte{
		[]byte(c.Peer), n(c.Lineage.Truncations), lineage, []byte(c.LSN.String()), n(c.AppliedXid), n(c.MarkerSeq), n(c.Heard),
		[]byte(c.Resync), []byte(c.ResyncAfter.Literal()), n(c.ResyncRows), n(c.Resyncs), age,
		[]byte(c.Replaces.LSN.String()), n(c.Replaces.MarkerSeq), n(int64(c.Lineage.LocalTable)), n(int64(c.Lineage.LocalSchema)),
		[]byte(c.SkipTo.String()),
	}}
}
