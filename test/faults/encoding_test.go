package faults

import (
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// encodedMesh starts two regions whose databases have the given encodings.
func encodedMesh(t *testing.T, encodings ...string) *meshtest.Mesh {
	m := meshtest.New(t, meshtest.Options{Regions: 2})
	for i, r := range m.Regions {
		// The database holds nothing but ASCII yet.
		must(t, r.DB.Server.Exec(t.Context(), "UPDATE pg_database SET encoding = pg_char_to_encoding($1), datcollate = 'C', datctype = 'C' WHERE datname = $2", encodings[i], r.DB.Name))
	}
	m.Start()
	return m
}

func TestTextThatAnEncodingCannotHoldIsSetAside(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ from, to, text string }{
		{"UTF8", "LATIN1", `E'\xe6\x97\xa5'`},
		{"SQL_ASCII", "UTF8", `E'caf\xe9'`},
	} {
		t.Run(c.from+" to "+c.to, func(t *testing.T) {
			t.Parallel()
			m := encodedMesh(t, c.from, c.to)
			setAside := func() int { return count(m.B, "idemesh.ledger WHERE refusal LIKE '%encoding%'") }
			m.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('t', 's', 'value', "+c.text+"), ('t', 's', 'zz' || "+c.text+", 'h'), ('t', 's', 'sound', 'h')")
			m.CatchUp()
			expect(t, "rows", rows(m.B), 1)
			expect(t, "keys set aside", setAside(), 2)
			finding(t, m.A, "its database is "+c.to+", and that of a is "+c.from)

			// A resync meets them again.
			m.B.Stop()
			m.B.DB.Exec(pgtest.Owner, "UPDATE idemesh.peers SET own_epoch = 'lost'")
			m.B.Start()
			m.CatchUp()
			expect(t, "resyncs", resyncs(m.B, m.A), 2)
			expect(t, "keys set aside after several tries", setAside(), 2)

			m.A.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET request_hash = 'mended' WHERE key = 'value'")
			wait.Equal(t, "the mended key to be stored", 1, setAside)
			expect(t, "mended rows", count(m.B, "idempotency_keys WHERE request_hash = 'mended'"), 1)
		})
	}
}

func TestBytesThatAreNotUTF8PassBetweenDatabasesWithoutAnEncoding(t *testing.T) {
	t.Parallel()
	m := encodedMesh(t, "SQL_ASCII", "SQL_ASCII")
	m.A.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys VALUES ('t', 's', E'caf\xe9', E'\xff')`)
	m.CatchUp()
	expect(t, "rows", count(m.B, `idempotency_keys WHERE key = E'caf\xe9' AND request_hash = E'\xff'`), 1)
	m.A.Command("verify")
}

// Some types refuse a value with the code of a faulty statement.
func TestAValueThatItsTypeCallsASyntaxErrorIsSetAside(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	m.A.DB.Exec(pgtest.Owner, "ALTER TABLE idempotency_keys ADD words text")
	m.B.DB.Exec(pgtest.Owner, "ALTER TABLE idempotency_keys ADD words tsvector")
	m.A.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, words)
		VALUES ('t', 's', 'bad', 'h', '''secret'), ('t', 's', 'sound', 'h', 'word')`)
	wait.For(t, "the sound row, or an error", func() bool { return rows(m.B) == 1 || view(t, m.B, m.A).Error != "" })
	expect(t, "the link's error", view(t, m.B, m.A).Error, "")
	expect(t, "keys set aside, with no value in the cause", count(m.B, "idemesh.ledger WHERE refusal NOT LIKE '%secret%'"), 1)
}
