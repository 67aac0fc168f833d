package ledger

import (
	"context"
	_ "embed"
	"fmt"
	"strings"

	"github.com/idemesh/idemesh/internal/keytable"
)

//go:embed schema.sql
var schemaSQL string

const publication = "idemesh"

// InstallSQL returns what the table's owner runs to give it a ledger. The table
// only joins a publication, and gets a replica identity if it has none.
func InstallSQL(ctx context.Context, conn keytable.Querier, t *keytable.Table, agentRole string) (string, error) {
	var sql strings.Builder
	addf := func(format string, args ...any) { fmt.Fprintf(&sql, format+";\n", args...) }
	addf("CREATE SCHEMA IF NOT EXISTS idemesh")
	sql.WriteString(schemaSQL)
	addf("INSERT INTO idemesh.tables (name) VALUES (%s)", keytable.Literal(defaultTable))
	addf("GRANT USAGE ON SCHEMA idemesh TO %s", keytable.Quote("", agentRole))
	addf("GRANT SELECT, INSERT, UPDATE, DELETE ON idemesh.capture, idemesh.marks, idemesh.tables, idemesh.ledger, idemesh.retired, idemesh.epochs, idemesh.feeds, %s TO %s",
		t.SQLName, keytable.Quote("", agentRole))

	catalog, err := readCatalog(ctx, conn, t)
	switch {
	case err != nil:
		return "", err
	case len(catalog.Identity) > 0:
	case t.Partitioned:
		return "", fmt.Errorf("%s is partitioned, and its updates would fail in any partition without a replica identity; run: ALTER TABLE %[1]s ADD PRIMARY KEY (%s)",
			t.SQLName, keytable.QuoteAll("", t.Mapping.Key))
	default:
		addf("ALTER TABLE %s REPLICA IDENTITY USING INDEX %s", t.SQLName, keytable.Quote("", t.KeyIndex))
	}
	// A truncation needs no record: it gives the table new files, and that starts a scan.
	addf("CREATE PUBLICATION %s FOR TABLE %s, idemesh.marks WITH (publish = 'insert, update, delete', publish_via_partition_root = true)", publication, t.SQLName)
	return sql.String(), nil
}
