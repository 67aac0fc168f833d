package doctor_test

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/ops/doctor"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func TestMappingIsHeldAgainstTheRows(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, `CREATE TABLE runs (token int PRIMARY KEY, step text, finished_at timestamptz, response jsonb, locked_until timestamptz, created_at timestamptz);
		INSERT INTO runs SELECT i, 'paid', now(), jsonb_build_object('charge', 'ch_' || i, 'object', 'charge'), now(), now() - interval '100 hours' FROM generate_series(1, 100) i;
		INSERT INTO runs VALUES (0, 'open', NULL, NULL, now(), now()); GRANT SELECT ON runs TO `+pgtest.Agent)
	cfg := alone(db.URL(pgtest.Agent))
	right := keytable.Mapping{Name: "runs", Key: []string{"token"}, TTL: keytable.Forever, Effect: "response.charge", State: keytable.States{CompletedIfSet: "finished_at"}}
	for _, c := range []struct {
		wrong        func(*keytable.Mapping)
		level        doctor.Level
		check, words string
	}{
		{func(m *keytable.Mapping) { m.State = keytable.States{} }, doctor.Problem, "states", `set table.state: {completed_if_set: "finished_at"}`},
		{func(m *keytable.Mapping) {
			m.State = keytable.States{Column: "step", Completed: []string{"open", "paid"}}
		}, doctor.Warning, "results", "1 rows count as completed and look empty"},
		{func(m *keytable.Mapping) { m.State = keytable.States{Column: "step"} }, doctor.Problem, "states", `does not list ["paid"]`},
		{func(m *keytable.Mapping) { m.State = keytable.States{Column: "step", Completed: []string{"paid"}} }, doctor.Warning, "states", `holds ["open"]`},
		{func(m *keytable.Mapping) {
			m.State = keytable.States{Column: "step", Pending: []string{"open", "paid"}}
		}, doctor.Warning, "states", "none of 101 rows counts as completed"},
		{func(m *keytable.Mapping) { m.TTL = 72 * time.Hour }, doctor.Warning, "lifetime", "100 rows are older than table.ttl and count as expired, the oldest at 100 hours"},
		{func(m *keytable.Mapping) { m.Expires = "locked_until" }, doctor.Warning, "lifetime", `all of 101 rows count as expired by "locked_until"`},
		{func(m *keytable.Mapping) { m.Effect = "response.charge_id" }, doctor.Warning, "effect", "is missing in the completed rows"},
		{func(m *keytable.Mapping) { m.Effect = "response.object" }, doctor.Problem, "effect", "two charges would count as one"},
		{func(m *keytable.Mapping) { m.Effect = "" }, doctor.Warning, "effect", `such as one of ["response.charge"]`},
	} {
		cfg.Table = right
		c.wrong(&cfg.Table)
		examine(t, cfg).expect("a", c.check, c.level, c.words)
	}
	cfg.Table = right
	e := examine(t, cfg)
	for _, check := range []string{"states", "results", "lifetime", "effect"} {
		e.expect("a", check, doctor.OK, "")
	}
}
