package replicate

import (
	"bytes"
	"encoding/binary"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
)

// In a test's row these stand for NULL, and for a large value that was left out.
const null, unchanged = "<null>", "<unchanged>"

// wire encodes strings with a closing NUL, and numbers by their size.
func wire(kind byte, fields ...any) []byte {
	data := []byte{kind}
	for _, field := range fields {
		if text, ok := field.(string); ok {
			data = append(append(data, text...), 0)
		} else {
			data, _ = binary.Append(data, binary.BigEndian, field)
		}
	}
	return data
}

func relationMessage(id uint32, schema, name, columns string) []byte {
	fields := []any{id, schema, name, byte('d'), uint16(len(strings.Fields(columns)))}
	for column := range strings.FieldsSeq(columns) {
		fields = append(fields, byte(0), column, uint32(25), int32(-1))
	}
	return wire('R', fields...)
}

func tuple(kind byte, values ...string) []byte {
	data := wire(kind, uint16(len(values)))
	for _, value := range values {
		switch value {
		case null:
			data = append(data, 'n')
		case unchanged:
			data = append(data, 'u')
		default:
			data = append(data, wire('t', uint32(len(value)), []byte(value))...)
		}
	}
	return data
}

func row(editor, key, body string) []string {
	return []string{key, body, "a", "1", "2", "3", editor, "4", "0", "1"}
}

func insert(id uint32, values ...string) []byte { return wire('I', id, tuple('N', values...)) }
func update(id uint32, values ...string) []byte { return wire('U', id, tuple('N', values...)) }

const stamps = "origin born stamp edit editor expiry floor flags"

var (
	relations = [][]byte{
		relationMessage(1, "public", "keys", "key body"+strings.ReplaceAll(" "+stamps, " ", " idemesh_")),
		relationMessage(2, "idemesh", "executions", stamps+" columns image"),
		relationMessage(3, "idemesh", "markers", "reader seq process sent written oldest_xid"),
	}
	begin     = wire('B', uint64(9), uint64(0), uint32(77))
	commit    = wire('C', byte(0), uint64(9), uint64(10), uint64(0))
	tombstone = insert(2, "a", "1", "2", "3", "a", "4", "0", "5", "{key,body}", "(gone,x)")
)

// decodeAll reads region a's stream as region b, after the tables have been described.
func decodeAll(messages ...[]byte) (c *changes, commits int, err error) {
	d := decoder{self: "b", peer: "a", table: &keytable.Table{Mapping: keytable.Mapping{Key: []string{"key"}}}, relations: map[uint32]*relation{}}
	for _, message := range slices.Concat(relations, messages) {
		committed, err := d.decode(message)
		if err != nil {
			return nil, 0, err
		}
		if committed {
			commits++
		}
	}
	return &d.open, commits, nil
}

func TestTheDecoderTakesWhatThePeerWrote(t *testing.T) {
	for name, c := range map[string]struct {
		message    []byte
		versions   int
		partial    []keytable.Key
		keyMissing bool
	}{
		"an insert":                       {message: insert(1, row("a", "k", "x")...), versions: 1},
		"an update to NULL":               {message: update(1, row("a", "k", null)...), versions: 1},
		"an empty key":                    {message: insert(1, row("a", "", "x")...), versions: 1},
		"a hidden version":                {message: tombstone, versions: 1},
		"what it merged from elsewhere":   {message: update(1, row("c", "k", "x")...)},
		"a row without stamps":            {message: update(1, row(null, "k", "x")...)},
		"a large value that was left out": {message: update(1, row("a", "k", unchanged)...), partial: []keytable.Key{"k"}},
		"a large key that was left out":   {message: update(1, row("a", unchanged, "x")...), keyMissing: true},
		"a row with only some stamps":     {message: insert(1, "k", "x", null, null, null, null, "a", null, null, null), partial: []keytable.Key{"k"}},
		"a large key that the old row has": {
			message: wire('U', uint32(1), tuple('K', row(null, "k", null)...), tuple('N', row("a", unchanged, "x")...)), versions: 1,
		},
	} {
		got, commits, err := decodeAll(begin, c.message, commit)
		if err != nil || commits != 1 || got.lsn != 10 || got.batch.Len() != c.versions || !slices.Equal(got.partial, c.partial) || got.keyMissing != c.keyMissing {
			t.Errorf("%s: got %+v and %v", name, got, err)
		} else if len(c.partial) > 0 && !slices.Equal(got.partialXids, []uint32{77}) {
			t.Errorf("%s: the transactions are %v", name, got.partialXids)
		}
	}
}

func TestOnlyThisRegionsNewestMarkerCounts(t *testing.T) {
	got, _, err := decodeAll(update(3, "b", "1", "2", "3", "4", "5"), update(3, "b", "6", "7", "8", "9", "10"), update(3, "c", "0", "0", "0", "0", "0"))
	if err != nil || *got.marker != (marker{seq: 6, process: 7, sent: 8, written: 9, oldestXid: 10}) || got.lsn != 0 {
		t.Errorf("got %+v and %v", got, err)
	}
}

func TestAStreamThatMakesNoSenseIsRefused(t *testing.T) {
	for want, message := range map[string][]byte{
		"has not described":      insert(9, "k"),
		"that it has not":        insert(1, "too", "few"),
		"malformed":              {},
		"a malformed message":    wire('I', uint32(1), wire('N', uint16(1), wire('t', uint32(1<<31)))),
		"a marker has no seq":    update(3, "b", "x", "2", "3", "4", "5"),
		"idemesh_origin is miss": relationMessage(4, "public", "keys", "key body"),
		"no value in key column": insert(1, row("a", null, "x")...),
	} {
		if _, _, err := decodeAll(message); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzDecoder(f *testing.F) {
	f.Add(relations[0], insert(1, row("a", "k", "x")...))
	f.Add(relations[1], tombstone)
	f.Add(relations[2], update(3, "b", "1", "2", "3", "4", "5"))
	f.Add(begin, wire('U', uint32(1), tuple('O', row("a", "k", null)...), tuple('N', row("a", unchanged, unchanged)...)))
	f.Add(wire('T', uint32(1), byte(0), uint32(1)), commit)
	f.Fuzz(func(t *testing.T, first, second []byte) {
		sent := slices.Concat(first, second)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		got, _, err := decodeAll(first, second)
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; used > uint64(16<<20+1000*len(sent)) {
			t.Errorf("%d bytes took %d of memory", len(sent), used)
		}
		if !bytes.Equal(sent, slices.Concat(first, second)) {
			t.Error("the input was changed")
		}
		if err == nil && (got.batch.Len()+len(got.partial) > 2 || len(got.partial) != len(got.partialXids)) {
			t.Errorf("two messages gave %+v", got)
		}
	})
}
