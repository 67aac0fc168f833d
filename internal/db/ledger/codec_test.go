package ledger

import (
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/idemesh/idemesh/crdt"
)

// fill gives every field of a value something other than zero, so that the codec cannot forget a new one.
func fill(v reflect.Value, n *int64) {
	switch *n++; v.Kind() {
	case reflect.Struct:
		for i := range v.NumField() {
			fill(v.Field(i), n)
		}
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem(), n)
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		fill(v.Index(0), n)
		fill(v.Index(1), n)
	case reflect.Bool:
		v.SetBool(true)
	case reflect.String:
		v.SetString(string(rune(0x100 + *n)))
	case reflect.Int64:
		v.SetInt(*n << 40)
	default:
		v.SetUint(uint64(1 + *n%200))
	}
}

const codedKey = "acme\x00order-17"

func fullEntry() *crdt.Entry {
	e := &crdt.Entry{}
	fill(reflect.ValueOf(e).Elem(), new(int64))
	e.Ahead[0].Shown, e.Ahead[0].Stored = e.Versions[1], e.Versions[1].Row
	e.Versions[0].Row.Values = [][]byte{nil, {}}
	e.Table.Stored = crdt.Row{Columns: []string{"key", "response", "tenant"}, Values: [][]byte{[]byte("order-17"), []byte("order-18"), []byte("acme")}}
	return e
}

func TestAnEntryIsReadAsItWasWritten(t *testing.T) {
	for _, want := range []*crdt.Entry{fullEntry(), {}} {
		got, err := decodeEntry(codedKey, encodeEntry(codedKey, want))
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v\nwant %+v", got, err, want)
		}
		if len(want.Ahead) > 0 && got.Ahead[0].Shown != got.Versions[1] {
			t.Error("the shown version is no longer one of the entry's")
		}
	}
}

func TestRowsWhoseValuesResembleEachOtherAreReadAsTheyWereWritten(t *testing.T) {
	values := [][]byte{nil, {}, []byte("acme"), []byte("order-1"), []byte("order-17"), []byte("order-170"), []byte("order-18"), []byte(codedKey)}
	layouts := [][]string{{"id", "key", "state"}, {"amount", "key", "state"}, {"key", "state"}}
	random := rand.New(rand.NewPCG(1, 2))
	for range 5000 {
		want := make([]crdt.Version, 3)
		for i := range want {
			row := &want[i].Row
			row.Columns = layouts[random.IntN(len(layouts))]
			for range row.Columns {
				row.Values = append(row.Values, values[random.IntN(2+random.IntN(len(values)-1))])
			}
		}
		got, err := DecodeVersions(codedKey, EncodeVersions(codedKey, want))
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v\nwant %+v", got, err, want)
		}
	}
}

func TestAnEntryThatIsCutShortIsRefused(t *testing.T) {
	data := encodeEntry(codedKey, fullEntry())
	for size := range data {
		if _, err := decodeEntry(codedKey, data[:size]); err == nil {
			t.Errorf("%d of %d bytes were read as an entry", size, len(data))
		}
	}
}

func FuzzDecodeEntry(f *testing.F) {
	f.Add(encodeEntry(codedKey, fullEntry()))
	f.Fuzz(func(t *testing.T, data []byte) {
		if e, err := decodeEntry(codedKey, data); err == nil {
			if _, err := decodeEntry(codedKey, encodeEntry(codedKey, e)); err != nil {
				t.Errorf("an entry that was read cannot be written: %v", err)
			}
		}
	})
}
