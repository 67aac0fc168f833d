package merge

import (
	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// A batch is full at either limit. They bound memory, and the time for which
// a merge holds row locks.
const (
	batchVersions = 2000
	batchBytes    = 2 << 20
)

// smallBatch is the number of keys from which round trips no longer matter.
const smallBatch = 64

// Batch collects versions by key. The zero value is empty.
type Batch struct {
	// From is the region that the versions were read from, if known.
	From string
	// forecast is set on the batches of a scan, and guess on those that may have only new keys.
	forecast *Forecast
	guess    *guess

	entries  []entry
	index    map[keytable.Key]int
	versions int
	bytes    int
}

type entry struct {
	key      keytable.Key
	incoming []crdt.Version
}

// Add adds a version of a key.
func (b *Batch) Add(key keytable.Key, v crdt.Version) {
	if b.index == nil {
		b.index = make(map[keytable.Key]int, len(b.entries))
	}
	for at := len(b.index); at < len(b.entries); at++ {
		b.index[b.entries[at].key] = at // A scan appends its rows without indexing them.
	}
	at, known := b.index[key]
	if !known {
		at, b.entries = len(b.entries), append(b.entries, entry{key: key})
	}
	b.addTo(at, v)
}

func (b *Batch) addTo(at int, v crdt.Version) {
	b.entries[at].incoming = append(b.entries[at].incoming, v)
	b.versions++
	b.bytes += v.Row.Size()
}

// addRecord adds every version in a record.
func (b *Batch) addRecord(record Record) {
	if record.Shown != nil {
		b.Add(record.Key, *record.Shown)
	}
	for _, v := range record.Hidden {
		b.Add(record.Key, v)
	}
}

// Absorb moves all of other into b.
func (b *Batch) Absorb(other *Batch) {
	for _, e := range other.entries {
		for _, v := range e.incoming {
			b.Add(e.key, v)
		}
	}
	clear(other.entries)
	clear(other.index)
	other.entries, other.versions, other.bytes = other.entries[:0], 0, 0
}

// Len is the number of versions.
func (b *Batch) Len() int { return b.versions }

// Small reports whether merging the batch again would cost less than storing a position with it.
func (b *Batch) Small() bool { return len(b.entries) < smallBatch && !b.Full() }

// Full reports whether the batch should be merged before more is added.
func (b *Batch) Full() bool { return b.versions >= batchVersions || b.bytes >= batchBytes }
