package simulation

import (
	"encoding/binary"
	"fmt"

	"github.com/idemesh/idemesh/crdt"
)

// row is the application's columns. A nil *row is no row.
type row struct {
	state            crdt.State
	status           int
	effect           string
	created, expires int64
	// token names the run that holds the row, where the application keeps such a thing.
	token int
	// body is large, so the WAL leaves it out of an update that does not change it.
	body string
	// touched is set by a trigger or a migration, and may differ between regions.
	touched int
}

var columns = []string{"body", "created", "effect", "expires", "state", "status", "token", "touched"}

func (r *row) encode() crdt.Row {
	if r == nil {
		return crdt.Row{}
	}
	number := func(n int64) []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }
	return crdt.Row{Columns: columns, Values: [][]byte{
		[]byte(r.body), number(r.created), []byte(r.effect), number(r.expires),
		number(int64(r.state)), number(int64(r.status)), number(int64(r.token)), number(int64(r.touched)),
	}}
}

func decode(encoded crdt.Row) *row {
	if encoded.Columns == nil {
		return nil
	}
	values := encoded.Values
	number := func(at int) int64 { return int64(binary.BigEndian.Uint64(values[at])) }
	return &row{
		body: string(values[0]), created: number(1), effect: string(values[2]), expires: number(3),
		state: crdt.State(number(4)), status: int(number(5)), token: int(number(6)), touched: int(number(7)),
	}
}

func (r *row) String() string {
	if r == nil {
		return "no row"
	}
	return fmt.Sprintf("{%s %d %q token %d body %q until %d}", []string{"pending", "failed", "completed"}[r.state], r.status, r.effect, r.token, r.body, r.expires-epoch)
}

func (r *row) isResult(now int64) bool {
	return r != nil && r.state == crdt.Completed && r.expires > now
}

func describe(v *crdt.Known) string {
	text := fmt.Sprintf("%s@%d stamp %d edit %d%s floor %d arrived %d %v", v.ID().Origin, v.Born-epoch, v.Stamp-epoch, v.Edit-epoch, v.Editor, max(v.Floor-epoch, 0), v.Arrived, decode(v.Row))
	for i, marked := range []bool{v.Deleted, v.TakenOver, v.FinishedElsewhere, v.Relocked, v.Unordered, v.Unseen, v.Found} {
		if marked {
			text += []string{" deleted", " taken-over", " finished", " relocked", " unordered", " unseen", " found"}[i]
		}
	}
	return text
}
