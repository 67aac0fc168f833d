package merge

import (
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// hiddenColumns are those of idemesh.executions that make a version, stamps first.
var hiddenColumns = []string{"origin", "born", "stamp", "edit", "editor", "expiry", "floor", "flags", "columns", "image"}

// HiddenDecoder turns rows of idemesh.executions into versions. It is not safe
// for concurrent use.
type HiddenDecoder struct {
	table *keytable.Table
	at    []int
	// layouts are by the text of the columns column.
	layouts map[string]*keytable.Layout
}

// NewHiddenDecoder decodes tuples that have the named columns.
func NewHiddenDecoder(t *keytable.Table, names []string) (*HiddenDecoder, error) {
	d := &HiddenDecoder{table: t, layouts: map[string]*keytable.Layout{}}
	for _, column := range hiddenColumns {
		at := slices.Index(names, column)
		if at < 0 {
			return nil, fmt.Errorf("idemesh.executions has no column %s: %w", column, keytable.ErrNotMigrated)
		}
		d.at = append(d.at, at)
	}
	return d, nil
}

// Version decodes one tuple, copying what it keeps.
func (d *HiddenDecoder) Version(values [][]byte) (crdt.Version, error) {
	layout, err := d.layout(values[d.at[keytable.StampCount]])
	if err != nil {
		return crdt.Version{}, err
	}
	image, err := keytable.ParseImage(values[d.at[keytable.StampCount+1]])
	if err != nil {
		return crdt.Version{}, err
	}
	tuple := make([][]byte, 0, layout.Width())
	for _, at := range d.at[:keytable.StampCount] {
		tuple = append(tuple, values[at])
	}
	return layout.Version(append(tuple, image...))
}

func (d *HiddenDecoder) layout(columns []byte) (*keytable.Layout, error) {
	if layout, known := d.layouts[string(columns)]; known {
		return layout, nil
	}
	var names, imageNames []string
	if err := pgtype.NewMap().Scan(pgtype.TextArrayOID, pgtype.TextFormatCode, columns, &imageNames); err != nil {
		return nil, fmt.Errorf("read the columns of a hidden execution: %w", err)
	}
	for _, column := range keytable.StampColumns[:keytable.StampCount] {
		names = append(names, column.Name)
	}
	layout, err := d.table.Layout(append(names, imageNames...))
	if err == nil {
		d.layouts[string(columns)] = layout
	}
	return layout, err
}

var insertHidden = `INSERT INTO idemesh.executions (origin, born, stamp, edit, editor, expiry, floor, flags, key_parts, columns, image)
	SELECT c0, c1::bigint, c2::bigint, c3::bigint, c4, c5::bigint, c6::bigint, c7::smallint, c8::text[], c9::text[], c10 FROM ` + unnest(11)

func (t *tuples) hidden(key keytable.Key, v *crdt.Version) {
	t.all(new(stampText).of(v))
	t.text(key.Literal(), keytable.NewKey(v.Row.Columns...).Literal())
	t.bytes(keytable.Image(v.Row))
	t.end()
}
