package keytable

import (
	"context"
	"fmt"
)

// CheckRowSecurity returns an error with the fix if row-level security would
// hide rows from the connected role: they would silently not be replicated.
func (t *Table) CheckRowSecurity(ctx context.Context, db Querier) error {
	if !t.RowSecurity {
		return nil
	}
	var role string
	var filtered, allowed, restricted bool
	err := db.QueryRow(ctx, `
		SELECT current_user, row_security_active($1::oid),
		       coalesce(bool_or(polpermissive AND polcmd = '*' AND pg_get_expr(polqual, polrelid) = 'true'), false),
		       coalesce(bool_or(NOT polpermissive), false)
		FROM pg_policy
		WHERE polrelid = $1::oid
		  AND EXISTS (SELECT FROM unnest(polroles) r WHERE CASE WHEN r = 0 THEN true ELSE pg_has_role(r, 'USAGE') END)`,
		t.OID).Scan(&role, &filtered, &allowed, &restricted)
	switch {
	case err != nil:
		return fmt.Errorf("read the policies of %s: %w", t.SQLName, err)
	case filtered && restricted:
		return fmt.Errorf("a restrictive row-level security policy on %s applies to role %s; limit that policy to the application's role, or run: ALTER ROLE %[2]s BYPASSRLS",
			t.SQLName, Quote("", role))
	case filtered && !allowed:
		return fmt.Errorf("row-level security on %s hides rows from role %s; as the table's owner run: CREATE POLICY idemesh ON %[1]s TO %[2]s USING (true) WITH CHECK (true)",
			t.SQLName, Quote("", role))
	}
	return nil
}
