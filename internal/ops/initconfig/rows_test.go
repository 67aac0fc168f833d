package initconfig_test

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/ops/initconfig"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

// guess makes a table with a key and further columns, and 30 rows of the values for each i, or none without values.
func guess(t *testing.T, db *pgtest.DB, columns, values string) initconfig.Guess {
	t.Helper()
	db.Exec(pgtest.Owner, fmt.Sprintf("DROP TABLE IF EXISTS runs; CREATE TABLE runs (key text PRIMARY KEY, created_at timestamptz, %s)", columns))
	if values != "" {
		db.Exec(pgtest.Owner, fmt.Sprintf("INSERT INTO runs SELECT i, now(), %s FROM generate_series(1, 30) i", values))
	}
	found, err := initconfig.Table(t.Context(), db.Pool(pgtest.Owner), "runs", "UTC")
	must(t, err)
	return found
}

func doubts(found initconfig.Guess, setting string) (all string) {
	for _, unsure := range found.Unsure {
		if unsure.Setting == setting {
			all += unsure.Why
		}
	}
	return all
}

func TestEffectIsMappedOnlyWhereItIsTheProviders(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	for _, c := range []struct{ columns, values, want, doubt string }{
		{"payment_id uuid, stripe_charge_id text", "", "stripe_charge_id", "comes from the provider"},
		{"charge_id text, outside text", "gen_random_uuid(), 'ch_' || i", "outside", ""},
		{"response jsonb", "jsonb_build_object('id', 'ch_' || i)", "response.id", ""},
		{"response bytea", `convert_to(format('{"id": %s, "data": {"id": "pi_%1$s"}}', i), 'UTF8')`, "response.data.id", ""},
		{"response jsonb", "jsonb_build_object('id', 'order_' || i)", "", `among ["response.id"]`},
		{"payment_id text", "'pay_' || i", "", `among ["payment_id"]`},
		{"charge_id bigint", "", "", `among ["charge_id"]`},
		{"charge_id text, psp_reference text", "", "", `among ["charge_id" "psp_reference"]`},
		{"charge_id text, intent text", "'ch_' || i, 'pi_' || i", "", `among ["charge_id" "intent"]`},
		{"original_charge_id text", "'ch_' || i", "", `among ["original_charge_id"]`},
		{"charge_id text NOT NULL, finished_at timestamptz", "'ch_' || i, now()", "", `among ["charge_id"]`},
		{"charge_id text, finished_at timestamptz", "'ch_' || i, CASE WHEN i > 1 THEN now() END", "", `among ["charge_id"]`},
		{"charge_id text", "'ch_' || i % 2", "", "Nothing looks like an effect"},
		{"charge_id text", "NULL", "", "Nothing looks like an effect"},
	} {
		found := guess(t, db, c.columns, c.values)
		if said := doubts(found, "effect"); found.Effect != c.want || !strings.Contains(said, c.doubt) || (said == "") != (c.doubt == "") {
			t.Errorf("%s with %s: got %q and %q, want %q and %q", c.columns, c.values, found.Effect, said, c.want, c.doubt)
		}
	}
}

func TestStateGoesByTheRowsBeforeTheNames(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	ifSet := func(column string) keytable.States { return keytable.States{CompletedIfSet: column} }
	for _, c := range []struct {
		columns, values string
		want            keytable.States
		doubt           string
	}{
		{`"Forwarded" timestamptz, "Consumed" timestamptz`, "now(), now()", ifSet("Consumed"), "Make sure"},
		{"erledigt timestamptz, sent timestamptz, due timestamptz", "now() + '1 s', now() - interval '1 s', now() + '30 days'", ifSet("erledigt"), "Make sure"},
		{"klaar bigint, cents bigint", "extract(epoch FROM now()) + 2, i", ifSet("klaar"), "Make sure"},
		{"resolved_at timestamptz, booked timestamptz", "NULL, now()", ifSet("booked"), "Make sure"},
		{"resolved_at timestamptz, result text", "CASE i WHEN 1 THEN now() END, 'r'", ifSet("result"), "Make sure"},
		{"resolved_at timestamptz, booked timestamptz", "CASE i WHEN 1 THEN now() END, now()", keytable.States{}, `Any of ["booked" "resolved_at"]`},
		{"booked timestamptz, mailed timestamptz", "now(), now()", keytable.States{}, `Any of ["booked" "mailed"]`},
		{"booked boolean NOT NULL DEFAULT false, lot text DEFAULT 'raw'", "true, 'baked'", keytable.States{}, `left the default of ["booked" "lot"]`},
	} {
		found := guess(t, db, c.columns, c.values)
		if said := doubts(found, "state"); !reflect.DeepEqual(found.State, c.want) || !strings.Contains(said, c.doubt) {
			t.Errorf("%s with %s: got %+v and %q, want %+v and %q", c.columns, c.values, found.State, said, c.want, c.doubt)
		}
	}
}

func TestFinishedValueThatNothingExplainsIsLeftForAPerson(t *testing.T) {
	t.Parallel()
	found := guess(t, pgtest.New(t), "status text DEFAULT 'raw'", "'baked'")
	if !reflect.DeepEqual(found.State.Pending, list("raw")) || !strings.Contains(doubts(found, "state"), `what ["baked"] mean`) {
		t.Errorf("got %+v", found)
	}
}

func TestTimeWithoutAZoneGetsOneInWhichNoKeyEndsEarly(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, "CREATE TABLE runs (key text PRIMARY KEY, created_at timestamp)")
	for sessions, want := range map[string]string{"UTC": "UTC", "Asia/Tokyo": "UTC", "America/Denver": "America/Denver"} {
		db.Exec(pgtest.Superuser, fmt.Sprintf("ALTER DATABASE %s SET TimeZone = '%s'", db.Name, sessions))
		zone, err := initconfig.SessionZone(t.Context(), db.URL(pgtest.Owner))
		must(t, err)
		found, err := initconfig.Table(t.Context(), db.Pool(pgtest.Owner), "runs", zone)
		must(t, err)
		if found.TimeZone != want || !strings.Contains(doubts(found, "time_zone"), sessions) {
			t.Errorf("with sessions in %s: got %+v", sessions, found)
		}
	}
}

func TestRequestHashIsFoundByItsValues(t *testing.T) {
	t.Parallel()
	found := guess(t, pgtest.New(t), "owner text, signature bytea", "md5('o'), sha256(i::text::bytea)")
	if found.RequestHash != "signature" {
		t.Errorf("got %+v", found)
	}
}

func TestRowsBehindAForcedPolicyAreNotReadAndThatIsSaid(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, `CREATE TABLE runs (key text PRIMARY KEY, org text, finished_at timestamptz); INSERT INTO runs VALUES ('k', 'o', now());
		ALTER TABLE runs ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY mine ON runs USING (org = current_setting('app.org'))`)
	for role, why := range map[string]string{pgtest.Owner: "row-level security hides rows", pgtest.Agent: "may not read the table"} {
		found, err := initconfig.Table(t.Context(), db.Pool(role), "runs", "UTC")
		must(t, err)
		if file := initconfig.File(initconfig.Alone("a", "postgres://"), &found); found.State.CompletedIfSet != "finished_at" || !strings.Contains(file, why) {
			t.Errorf("as %s:\n%s", role, file)
		}
	}
}
