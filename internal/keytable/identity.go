package keytable

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// Format is the version of what a region stores, and sends to its peers.
const Format = 3

// Publication is the one through which a region's writes are captured.
const Publication = "idemesh"

// SlotNameSQL names the slot that reads it. Slots belong to the whole server.
const SlotNameSQL = "'idemesh_' || left(encode(sha256(convert_to(current_database(), getdatabaseencoding())), 'hex'), 12)"

// ErrNotMigrated means that the database is not, or not fully, set up for this release.
var ErrNotMigrated = errors.New("the database is not migrated; run `idemesh migrate`")

// Identity is what a database records of itself, and of one table that it has adopted.
type Identity struct {
	Region string
	// Instance tells apart two databases that claim one region.
	Instance string
	Format   int
	// TimeZone is the zone in which formats 1 and 2 read the zoneless times of rows from before adoption.
	TimeZone string
	// Upgraded is when the region left a release of format 1, or zero.
	Upgraded int64

	// TableID is this database's own. A table that is removed and added again gets another.
	TableID int16
	// Mapping has its defaults resolved.
	Mapping Mapping
	History History
	// MappingVersion is the value of [Identity.MappingVersionSQL].
	MappingVersion string
	TableCreated   bool
	// Adopted is the time of adoption in microseconds.
	Adopted int64
}

// MappingVersionSQL is an expression whose value changes with the stored mapping. It is NULL once the table is removed.
func (i Identity) MappingVersionSQL() string {
	return fmt.Sprintf("(SELECT md5(mapping::text) FROM idemesh.tables WHERE id = %d)", i.TableID)
}

// Identities has one for each of a database's tables, by label.
type Identities []Identity

// Of returns the identity of a table, and whether the database has adopted it.
func (all Identities) Of(label string) (Identity, bool) {
	at := slices.IndexFunc(all, func(i Identity) bool { return i.Mapping.Label() == label })
	if at < 0 {
		return Identity{}, false
	}
	return all[at], true
}

const (
	// Through JSON, since a database of format 1 lacks the last column.
	regionColumns = "SELECT r.name, r.instance::text, r.format, r.time_zone, coalesce((to_jsonb(r) ->> 'upgraded')::bigint, 0), "
	// Formats 1 and 2 kept their one table with the region.
	earlierIdentitySQL = regionColumns + "0, '', mapping, mapping, '', table_created, adopted FROM idemesh.region r"
	identitiesSQL      = regionColumns + `t.id, nullif(t.label, 'default'), t.mapping, t.mapping, md5(t.mapping::text), t.created, t.adopted
		FROM idemesh.region r, idemesh.tables t ORDER BY t.label COLLATE "C"`
)

// ReadIdentities returns at least one, or ErrNotMigrated.
func ReadIdentities(ctx context.Context, db Querier) (Identities, error) {
	all, err := readIdentities(ctx, db, earlierIdentitySQL)
	if len(all) > 0 && all[0].Format == Format {
		all, err = readIdentities(ctx, db, identitiesSQL)
	}
	switch code := SQLState(err); {
	case code == pgerrcode.UndefinedTable || err == nil && len(all) == 0:
		return nil, ErrNotMigrated
	case code == pgerrcode.InsufficientPrivilege:
		return nil, fmt.Errorf("%w; run `idemesh migrate` in that region, which grants the role in its configuration what it needs", err)
	case err == nil && all[0].Format > Format:
		return nil, fmt.Errorf("region %s uses format %d, and this release reads up to format %d; upgrade idemesh here", all[0].Region, all[0].Format, Format)
	}
	return all, err
}

func readIdentities(ctx context.Context, db Querier, sql string) (Identities, error) {
	rows, _ := db.Query(ctx, sql)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (i Identity, err error) {
		var label pgtype.Text
		err = row.Scan(&i.Region, &i.Instance, &i.Format, &i.TimeZone, &i.Upgraded, &i.TableID, &label, &i.Mapping, &i.History, &i.MappingVersion, &i.TableCreated, &i.Adopted)
		i.Mapping.As = label.String
		return i, err
	})
}

// InClass reports whether Postgres reported an error of the same class as one of the codes.
func InClass(err error, codes ...string) bool {
	return slices.ContainsFunc(codes, func(code string) bool { return strings.HasPrefix(SQLState(err), code[:2]) })
}

// SQLState returns the code of an error that Postgres reported, or "".
func SQLState(err error) string {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return refusal.Code
	}
	return ""
}
