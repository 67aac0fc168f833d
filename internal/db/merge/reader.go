package merge

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Record is all that one region holds of a key.
type Record struct {
	Key    keytable.Key   `json:"key"`
	Shown  *crdt.Version  `json:"shown,omitempty"`
	Hidden []crdt.Version `json:"hidden,omitempty"`
}

// Reader reads executions from one region's database, this one's or a peer's.
// It follows changes to the table's columns and its mapping, and is safe for concurrent use.
type Reader struct {
	region string
	shape  atomic.Pointer[shape]
	// prepare is set for this region's database, where the round trip that prepares a statement is cheap.
	prepare bool
}

// NewReader inspects the database, which must be the named region's.
func NewReader(ctx context.Context, db keytable.Querier, region string) (*Reader, error) {
	r := &Reader{region: region}
	if err := r.inspect(ctx, db); err != nil {
		return nil, err
	}
	return r, nil
}

// Identity is what the database last said of itself.
func (r *Reader) Identity() keytable.Identity { return r.shape.Load().identity }

// Table is the application's table as it was last seen.
func (r *Reader) Table() *keytable.Table { return r.shape.Load().Table }

func (r *Reader) inspect(ctx context.Context, db keytable.Querier) error {
	identity, err := keytable.ReadIdentity(ctx, db)
	if err != nil {
		return err
	}
	if identity.Region != r.region {
		return fmt.Errorf("the database given for region %q belongs to region %q; give each region its own database in regions.%[1]s.database", r.region, identity.Region)
	}
	t, err := keytable.Inspect(ctx, db, identity.Mapping)
	if err != nil {
		return fmt.Errorf("%w; if the table was altered, correct the configuration and run `idemesh migrate` in %s", err, r.region)
	}
	if !t.Stamped {
		return fmt.Errorf("%s lacks the idemesh columns: %w", t.SQLName, keytable.ErrNotMigrated)
	}
	if err := t.CheckRowSecurity(ctx, db); err != nil {
		return err
	}
	r.shape.Store(newShape(t, identity))
	return nil
}

// withShape runs work, and again for as long as the table changes under it.
func (r *Reader) withShape(ctx context.Context, conn *pgx.Conn, work func(*shape) error) error {
	for {
		before := r.shape.Load()
		err := work(before)
		if !mayHaveChanged(err) {
			return err
		}
		if err := r.inspect(ctx, conn); err != nil {
			return err
		}
		if r.shape.Load().tag == before.tag {
			return err
		}
	}
}

// CheckPeer returns why this region cannot merge another's rows, with the fix.
func (r *Reader) CheckPeer(peer *Reader) error {
	if difference := r.Identity().Disagreement(peer.Identity()); difference != "" {
		return fmt.Errorf("%s maps its table differently (%s there); give both regions the same table section and run `idemesh migrate`", peer.region, difference)
	}
	for _, pair := range [][2]*Reader{{r, peer}, {peer, r}} {
		if err := pair[0].Table().CheckColumns(pair[1].shape.Load().names); err != nil {
			return fmt.Errorf("in %s %w", pair[1].region, err)
		}
	}
	return nil
}

// Read returns one record for each key, in order.
func (r *Reader) Read(ctx context.Context, conn *pgx.Conn, keys []keytable.Key) ([]Record, error) {
	if len(keys) == 0 {
		return nil, nil
	}
	records := make([]Record, len(keys))
	err := r.withShape(ctx, conn, func(s *shape) error {
		found, reads, err := s.lookUp(keys, false)
		if err != nil {
			return err
		}
		if err := pipeline(ctx, conn, r.prepare, slices.Concat([]statement{byIndex}, s.guard(), reads)...); err != nil {
			return err
		}
		for i, key := range keys {
			records[i] = Record{Key: key, Shown: found[key].shown, Hidden: found[key].hidden}
		}
		return nil
	})
	return records, err
}

// stored is a key's rows, with what a merge needs to replace them.
type stored struct {
	shown *crdt.Version
	// place is the shown row's tableoid, ctid and xmin.
	place [3][]byte
	// outdated is set if idemesh_extra holds a value for a column that now exists.
	outdated  bool
	hidden    []crdt.Version
	hiddenIDs []int64
	revisits  []int64
	// awaitsMerge is set after a local write, and while the key is set aside.
	awaitsMerge bool
	// hiddenSince is revisits.blind: when the key got hidden versions that some open transaction may not see, or 0.
	hiddenSince int64
}

// lookUp returns the statements that fill the map. Their order matters: the
// application changes all three tables at once, so whatever one statement
// misses, a later one sees or a revisit that is not consumed brings back.
func (s *shape) lookUp(keys []keytable.Key, withRevisits bool) (map[keytable.Key]*stored, []statement, error) {
	found, slots := make(map[keytable.Key]*stored, len(keys)), make([]stored, len(keys))
	var wanted tuples
	for i, key := range keys {
		if found[key] == nil {
			found[key] = &slots[i]
			wanted.key(key)
			wanted.end()
		}
	}
	if len(wanted.columns) != len(s.Mapping.Key) {
		return nil, nil, fmt.Errorf("%w: give one value for each of %q", keytable.ErrBadKey, s.Mapping.Key)
	}
	layout, err := s.Layout(s.names)
	if err != nil {
		return nil, nil, err
	}
	decoder, err := NewHiddenDecoder(s.Table, hiddenColumns)
	if err != nil {
		return nil, nil, err
	}
	slotOf := func(v crdt.Version, err error) (*stored, *crdt.Version, error) {
		if err != nil {
			return nil, nil, err
		}
		key, err := s.KeyOf(v.Row)
		if err == nil && found[key] == nil {
			err = fmt.Errorf("%w: the table spells it %s", keytable.ErrBadKey, key)
		}
		return found[key], &v, err
	}

	args := wanted.args()
	revisits := statement{sql: s.revisitsByKey, args: args, row: func(values [][]byte) error {
		slot := found[keytable.KeyFromBytes(values[3:])]
		slot.awaitsMerge = slot.awaitsMerge || string(values[2]) == "t"
		slot.revisits, slot.hiddenSince = append(slot.revisits, number(values[0])), max(slot.hiddenSince, number(values[1]))
		return nil
	}}
	shown := statement{sql: s.shownByKey, args: args, row: func(values [][]byte) error {
		slot, v, err := slotOf(layout.Version(values[selectionAt:]))
		if err == nil {
			slot.shown, slot.outdated = v, string(values[outdatedAt]) == "t"
			slot.place = [3][]byte{bytes.Clone(values[tableOIDAt]), bytes.Clone(values[ctidAt]), bytes.Clone(values[xminAt])}
		}
		return err
	}}
	hidden := statement{sql: s.hiddenByKey, args: args, row: func(values [][]byte) error {
		slot, v, err := slotOf(decoder.Version(values[1:]))
		if err == nil {
			slot.hidden, slot.hiddenIDs = append(slot.hidden, *v), append(slot.hiddenIDs, number(values[0]))
		}
		return err
	}}
	if withRevisits {
		return found, []statement{revisits, shown, hidden}, nil
	}
	return found, []statement{shown, hidden}, nil
}

// number reads a bigint that Postgres printed.
func number(text []byte) int64 {
	n, _ := strconv.ParseInt(string(text), 10, 64)
	return n
}
