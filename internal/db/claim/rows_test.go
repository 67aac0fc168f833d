package claim

import (
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

// bareTable returns a table that was never adopted. Of the schema idemesh there is only how far peers were read.
func bareTable(t *testing.T, columns string, mapping keytable.Mapping) (*keytable.Table, *pgtest.DB) {
	t.Parallel()
	database := pgtest.New(t)
	database.Exec(pgtest.Owner, `CREATE SCHEMA idemesh; CREATE TABLE idemesh.peers (region text, heard bigint);
		CREATE TABLE keys (key text PRIMARY KEY, state text, request_hash text, status_code int, response_headers jsonb, response_body bytea, doubt text, `+columns+`)`)
	mapping.Name, mapping.Key = "keys", []string{"key"}
	table, err := keytable.Inspect(t.Context(), database.Pool(pgtest.Owner), mapping)
	expect(t, "inspecting", err, nil)
	return table, database
}

func expect(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func TestClaimLivesInTheTablesOwnColumns(t *testing.T) {
	table, database := bareTable(t, "if_lost text, expires_at timestamptz", keytable.Mapping{})
	expect(t, "checking", Check(table), nil)
	rows := newRows(database.Pool(pgtest.Owner), table, keytable.Identity{Region: "east"})
	ctx, key, answer := t.Context(), keytable.NewKey("k"), Response{Status: 201, Header: http.Header{"Location": {"/1"}}, Body: []byte("paid")}
	claim := func(want bool) Execution {
		t.Helper()
		e := NewExecution(key)
		if claimed, err := rows.Claim(ctx, Claim{Execution: e, Fingerprint: "f", TTL: time.Hour, IfLost: Rerun}); err != nil || claimed != want {
			t.Fatalf("claimed: %t, %v", claimed, err)
		}
		return e
	}
	read := func(lease time.Duration, want Phase) *Row {
		t.Helper()
		row, err := rows.Read(ctx, key)
		if err != nil || row.Phase(lease) != want {
			t.Fatalf("%+v is not in phase %d: %v", row, want, err)
		}
		return row
	}
	release := func(e Execution) error { _, err := rows.Release(ctx, e); return err }
	save := func(e Execution) error { _, err := rows.Save(ctx, e, answer); return err }
	hasNoSay := func(e Execution) {
		t.Helper()
		expect(t, "renewing", rows.Renew(ctx, e), ErrGone)
		expect(t, "giving up", rows.GiveUp(ctx, e, TimedOut), ErrGone)
		expect(t, "releasing", release(e), ErrGone)
		expect(t, "saving", save(e), ErrGone)
	}

	released := claim(true)
	hasNoSay(claim(false))
	expect(t, "releasing", release(released), nil)
	read(time.Hour, Absent)

	lapsed := claim(true)
	hasNoSay(released)
	before := read(0, InDoubt)
	expect(t, "renewing", rows.Renew(ctx, lapsed), nil)
	expect(t, "a lapse that a renewal overtook", rows.Lapse(ctx, before), ErrGone)
	expect(t, "a removal that a renewal overtook", rows.Remove(ctx, before), ErrGone)
	after := read(time.Hour, Running)
	if after.Renewed <= before.Renewed || after.Region != "east" {
		t.Errorf("a renewal made %+v of %+v", after.Mark, before.Mark)
	}
	expect(t, "a lapse", rows.Lapse(ctx, after), nil)
	expect(t, "removing", rows.Remove(ctx, read(time.Hour, InDoubt)), nil)

	late := claim(true)
	hasNoSay(lapsed)
	expect(t, "giving up", rows.GiveUp(ctx, late, TimedOut), nil)
	read(time.Hour, InDoubt)
	expect(t, "saving", save(late), nil)
	hasNoSay(late)
	if got := read(0, Answered).Response; got.Status != 201 || got.Header.Get("Location") != "/1" || string(got.Body) != "paid" {
		t.Errorf("the replay is %+v", got)
	}
	database.Exec(pgtest.Owner, "UPDATE keys SET expires_at = now()")
	read(0, Expired)
}

func TestZonelessExpiryOfTheApplicationDoesNotEndEarly(t *testing.T) {
	table, database := bareTable(t, "if_lost text, expires_at timestamp", keytable.Mapping{})
	const zone = "Pacific/Pago_Pago"
	database.Exec(pgtest.Owner, "INSERT INTO keys (key, state, expires_at) VALUES ('k', 'completed', now() AT TIME ZONE $1 + interval '1 hour')", zone)
	row, err := newRows(database.Pool(pgtest.Owner), table, keytable.Identity{TimeZone: zone}).Read(t.Context(), keytable.NewKey("k"))
	if err != nil || row.Phase(0) != Answered {
		t.Errorf("got %+v, %v", row, err)
	}
}

func TestTableThatCannotHoldAClaimIsRefused(t *testing.T) {
	for fix, columns := range map[string]string{
		`ALTER COLUMN "if_lost" TYPE text`: "if_lost varchar(10), expires_at timestamptz",
		"name it in table.expires":         "if_lost text, created_at timestamptz",
	} {
		t.Run(columns, func(t *testing.T) {
			mapping := keytable.Mapping{}
			if !strings.Contains(columns, "expires_at") {
				mapping.TTL = time.Hour
			}
			table, _ := bareTable(t, columns, mapping)
			if err := Check(table); err == nil || !strings.Contains(err.Error(), fix) {
				t.Errorf("got %v, want %s", err, fix)
			}
		})
	}
}
