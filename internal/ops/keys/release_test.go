package keys

import (
	"errors"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func TestReleaseYieldsToAWriteSinceTheSurvey(t *testing.T) {
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	const renew = "UPDATE idempotency_keys SET if_lost = if_lost"
	cases := []struct {
		key   string
		in    *meshtest.Region
		write string
		force bool
		want  error
	}{
		{"copy completes", m.B, "UPDATE idempotency_keys SET state = 'completed'", true, errChanged},
		{"copy goes", m.B, "DELETE FROM idempotency_keys", false, nil},
		{"origin renews", m.A, renew, false, errChanged},
		{"origin renews under force", m.A, renew, true, nil},
	}
	for _, c := range cases {
		m.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('t', 's', $1, 'h')", c.key)
	}
	m.Converge()
	m.Stop()
	m.A.Config.Lease = time.Microsecond
	for _, c := range cases {
		survey, err := Look(t.Context(), m.A.Config, []string{"t", "s", c.key})
		if err != nil {
			t.Fatal(err)
		}
		c.in.DB.Exec(pgtest.App, c.write+" WHERE key = $1", c.key)
		err = survey.Release(t.Context(), c.force)
		survey.Close()
		kept := pgtest.Value[bool](c.in.DB, "SELECT EXISTS (SELECT FROM idempotency_keys WHERE key = $1)", c.key)
		if !errors.Is(err, c.want) || kept != (c.want != nil) {
			t.Errorf("%s: got %v, want %v; row kept: %t", c.key, err, c.want, kept)
		}
	}
}
