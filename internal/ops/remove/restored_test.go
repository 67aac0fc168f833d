package remove_test

import (
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestRemovingThePeerOfARestoredCopyHoldsItsItemsSlow(t *testing.T) {
	t.Parallel()
	for name, restore := range map[string]func(*testing.T, *meshtest.Region){
		"dump": func(t *testing.T, r *meshtest.Region) {
			dump, url := filepath.Join(t.TempDir(), "dump"), r.DB.URL(pgtest.Superuser)
			for _, args := range [][]string{{"pg_dump", "-Fc", "-f", dump, url}, {"pg_restore", "--clean", "--if-exists", "-d", url, dump}} {
				if out, err := exec.Command(r.DB.Server.Program(args[0]), args[1:]...).CombinedOutput(); err != nil {
					t.Fatalf("%s: %v\n%s", args[0], err, out)
				}
			}
		},
		// Nothing in such a copy says that it is one.
		"data directory": func(t *testing.T, r *meshtest.Region) {
			dir := t.TempDir()
			must(t, r.DB.Server.Backup(t.Context(), dir))
			must(t, r.DB.Server.Restore(t.Context(), dir))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: name != "dump", Mapping: keytable.Mapping{Effect: "response"}})
			m.Cut()
			race(m.A, m.B, "k")
			m.Heal()
			wait.Equal(t, "items that may go out", 1, func() int {
				return pgtest.Value[int](m.A.DB, "SELECT count(*) FROM idemesh.gate WHERE waiting_for IS NULL")
			})
			m.Stop()
			restore(t, m.A)
			m.A.DB = pgtest.Use(t, m.A.Region.DB)
			// An upgrade of the copy does this, which is no word from the peer.
			m.A.DB.Exec(pgtest.Owner, "UPDATE idemesh.peers SET caught_up_at = NULL")
			delete(m.A.Config.Regions, "b")
			m.A.Migrate()
			m.A.Start()
			wait.NoError(t, "the removal", func() error {
				_, _, err := m.A.TryCommand("region", "remove", "b", "--yes")
				return err
			})
			expect(t, m.A, items, "k duplicate held restored")

			// An approval stands, although the command is repeated.
			m.A.Command("compensations", "approve", pgtest.Value[string](m.A.DB, "SELECT id FROM idemesh.compensations"))
			removeRegion(t, m.A, "b")
			expect(t, m.A, "SELECT state FROM idemesh.compensations", "queued")
		})
	}
}
