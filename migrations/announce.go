package migrations

import (
	"context"
	"fmt"

	"github.com/idemesh/idemesh/internal/keytable"
)

// AnnouncedSQL is true if the table whose OID is $1 announces its stale rows to caches.
const AnnouncedSQL = `(SELECT count(*) = 2 FROM pg_trigger WHERE tgrelid = $1::oid
	AND tgname IN ('idemesh_stale', 'idemesh_stale_all') AND tgenabled IN ('O', 'A'))`

// announceSteps adds or drops the triggers that a replay cache needs. Nobody
// else should have them: NOTIFY serialises commits, and rules out PREPARE TRANSACTION.
func announceSteps(ctx context.Context, db keytable.Querier, t *keytable.Table, wanted bool) ([]step, error) {
	var present bool
	if err := db.QueryRow(ctx, "SELECT "+AnnouncedSQL, t.OID).Scan(&present); err != nil || present == wanted {
		return nil, err
	}
	if !wanted {
		return []step{{title: "stop announcing changes to the cache",
			sql: fmt.Sprintf("DROP TRIGGER idemesh_stale ON %s;\nDROP TRIGGER idemesh_stale_all ON %[1]s;", t.SQLName)}}, nil
	}
	return []step{{title: "announce changes to the cache", sql: fmt.Sprintf(
		`CREATE OR REPLACE TRIGGER idemesh_stale AFTER UPDATE OR DELETE ON %s FOR EACH ROW EXECUTE FUNCTION idemesh.announce_stale();
CREATE OR REPLACE TRIGGER idemesh_stale_all AFTER TRUNCATE ON %[1]s EXECUTE FUNCTION idemesh.announce_stale();`, t.SQLName)}}, nil
}
