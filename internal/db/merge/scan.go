package merge

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
)

// Selection limits what a scan reads.
type Selection struct {
	// Since, if not zero, takes only what transactions from this id on have written.
	Since int64
	// Own takes only what the scanned region started or last wrote.
	Own bool
	// Horizon leaves out the table's rows that expired before it.
	Horizon int64
}

// Scan is one reading of a region that may be writing meanwhile.
type Scan struct {
	Selection
	// EndedBelow is an id below which every transaction had ended before the scan first began. Zero is always safe.
	EndedBelow int64
	// InOrder reads the table by key, so that a scan which was broken off can go on after the key After.
	InOrder bool
	After   keytable.Key
}

// Sink takes each batch of a scan, and the key of its last row if rows come in order.
type Sink func(batch *Batch, last keytable.Key) error

const (
	// rowsPerQuery bounds how long an ordered scan holds one snapshot.
	rowsPerQuery = 200_000
	// KeysPerRead bounds the memory that whole records take.
	KeysPerRead = 250
)

// Scan reads every selected execution that the region had when the scan began, shown or hidden.
func (r *Reader) Scan(ctx context.Context, conn *pgx.Conn, scan Scan, sink Sink) (err error) {
	// Contested keys come first and whole, since a part of one could be judged wrongly.
	if scan.After == "" {
		if err := r.scanContested(ctx, conn, scan.Selection, sink); err != nil {
			return err
		}
	}
	if scan.InOrder {
		err = r.scanTableInOrder(ctx, conn, scan.Selection, scan.After, sink)
	} else {
		err = r.scanTable(ctx, conn, scan.Selection, sink)
	}
	if err != nil {
		return err
	}
	// A row that was deleted or replaced between those two reads was in neither.
	return r.scanContested(ctx, conn, Selection{Since: scan.EndedBelow}, sink)
}

// condition is true for the selected rows, whose stamps have the given prefix.
func (r *Reader) condition(sel Selection, prefix string) string {
	terms := []string{"true"}
	if sel.Since != 0 {
		// Ids wrap around, but that can only let old rows in. age() would rule out a parallel scan.
		terms = append(terms, fmt.Sprintf("(t.xmin::text::bigint - %d) & x'80000000'::bigint = 0", sel.Since))
	}
	if sel.Own {
		terms = append(terms, fmt.Sprintf("%s IN (t.%seditor, t.%[2]sorigin)", keytable.Literal(r.region), prefix))
	}
	return strings.Join(terms, " AND ")
}

// scanContested reads the whole record of each key that has a selected hidden version.
func (r *Reader) scanContested(ctx context.Context, conn *pgx.Conn, sel Selection, sink Sink) error {
	const page = 40 * KeysPerRead
	var parts string
	for i := range r.Table().Mapping.Key {
		parts += fmt.Sprintf(", key_parts[%d]", i+1)
	}
	for after := int64(0); ; {
		var keys []keytable.Key
		query := fmt.Sprintf("SELECT id%s FROM idemesh.executions t WHERE id > %d AND %s ORDER BY id LIMIT %d", parts, after, r.condition(sel, ""), page)
		if err := pipeline(ctx, conn, false, statement{sql: query, row: func(values [][]byte) error {
			after, keys = number(values[0]), append(keys, keytable.KeyFromBytes(values[1:]))
			return nil
		}}); err != nil {
			return err
		}
		if err := r.ReadInto(ctx, conn, keys, sink); err != nil || len(keys) < page {
			return err
		}
	}
}

// ReadInto reads the whole record of each key.
func (r *Reader) ReadInto(ctx context.Context, conn *pgx.Conn, keys []keytable.Key, sink Sink) error {
	batch := &Batch{From: r.region}
	for some := range slices.Chunk(keys, KeysPerRead) {
		records, err := r.Read(ctx, conn, some)
		if err != nil {
			return err
		}
		for _, record := range records {
			batch.addRecord(record)
		}
		if batch.Full() {
			if err := sink(batch, ""); err != nil {
				return err
			}
			batch = &Batch{From: r.region}
		}
	}
	if batch.Len() == 0 {
		return nil
	}
	return sink(batch, "")
}

// scanTable reads the selected rows in one pass over the heap.
func (r *Reader) scanTable(ctx context.Context, conn *pgx.Conn, sel Selection, sink Sink) error {
	return r.withShape(ctx, conn, func(s *shape) error {
		_, _, err := r.scanRows(ctx, conn, s, statement{sql: r.selectRows(s, sel)}, sink)
		return err
	})
}

// scanTableInOrder reads the selected rows whose keys follow after, if that is not empty.
func (r *Reader) scanTableInOrder(ctx context.Context, conn *pgx.Conn, sel Selection, after keytable.Key, sink Sink) error {
	for count := rowsPerQuery; count == rowsPerQuery; {
		err := r.withShape(ctx, conn, func(s *shape) (err error) {
			query := statement{sql: r.selectRows(s, sel)}
			order := keytable.QuoteAll("t", s.KeyOrder)
			if after != "" {
				bounds := make([]string, len(s.KeyOrder))
				for i, name := range s.KeyOrder {
					column, _ := s.Column(name)
					bounds[i] = fmt.Sprintf("$%d::text::%s", i+1, column.Type)
					query.args = append(query.args, []byte(after.Parts()[slices.Index(s.Mapping.Key, name)]))
				}
				query.sql += " AND (" + order + ") > (" + strings.Join(bounds, ", ") + ")"
			}
			query.sql += " ORDER BY " + order + " LIMIT " + strconv.Itoa(rowsPerQuery)
			var last keytable.Key
			if count, last, err = r.scanRows(ctx, conn, s, query, sink, byIndex); err == nil {
				after = last
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *Reader) selectRows(s *shape, sel Selection) string {
	return fmt.Sprintf("SELECT %s FROM %s t WHERE %s AND %s >= %d",
		s.selection, s.SQLName, r.condition(sel, "idemesh_"), s.StampsSQL("t", s.identity)[keytable.ExpiryAt], sel.Horizon)
}

// scanRows streams a query's result: while the sink is busy the server waits, so memory stays bounded.
func (r *Reader) scanRows(ctx context.Context, conn *pgx.Conn, s *shape, query statement, sink Sink, settings ...statement) (count int, last keytable.Key, err error) {
	layout, err := s.Layout(s.names)
	if err != nil {
		return 0, "", err
	}
	newBatch := func() *Batch { return &Batch{From: r.region, entries: make([]entry, 0, batchVersions)} }
	batch := newBatch()
	query.row = func(values [][]byte) error {
		v, err := layout.Version(values)
		if err != nil {
			return err
		}
		if last, err = s.KeyOf(v.Row); err != nil {
			return err
		}
		count++
		batch.entries = append(batch.entries, entry{key: last}) // The unique index gives each row a key of its own.
		if batch.addTo(len(batch.entries)-1, v); batch.Full() {
			err, batch = sink(batch, last), newBatch()
		}
		return err
	}
	err = pipeline(ctx, conn, false, slices.Concat(settings, s.guard(), []statement{query})...)
	if err == nil && batch.Len() > 0 {
		err = sink(batch, last)
	}
	return count, last, err
}
