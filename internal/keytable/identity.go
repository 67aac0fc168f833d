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
)

// Format is the version of what a region stores, and sends to its peers.
const Format = 3

// Publication is the one through which a region's writes are captured.
const Publication = "idemesh"

// SlotNameSQL names the slot that reads it. Slots belong to the whole server.
const SlotNameSQL = "'idemesh_' || left(encode(sha256(convert_to(current_database(), getdatabaseencoding())), 'hex'), 12)"

// ErrNotMigrated means that the database is not, or not fully, set up for this release.
var ErrNotMigrated = errors.New("the database is not migrated; run `idemesh migrate`")

// Identity is what a database records of itself when its table is adopted.
type Identity struct {
	Region string
	// Instance tells apart two databases that claim one region.
	Instance string
	Format   int
	// Mapping has its defaults resolved.
	Mapping Mapping
	History History
	// MappingVersion is the value of MappingVersionSQL.
	MappingVersion string
	TableCreated   bool
	// TimeZone is the zone in which formats 1 and 2 read the zoneless times of rows from before adoption.
	TimeZone string
	// Adopted is the time of adoption in microseconds.
	Adopted int64
	// Upgraded is when the region left a release of format 1, or zero.
	Upgraded int64
}

// ReadIdentity returns a database's identity, or ErrNotMigrated.
func ReadIdentity(ctx context.Context, db Querier) (Identity, error) {
	// Through JSON, since a database of format 1 lacks the last column.
	rows, _ := db.Query(ctx, `SELECT name, instance::text, format, mapping, mapping,
		md5(mapping::text), table_created, time_zone, adopted, coalesce((to_jsonb(r) ->> 'upgraded')::bigint, 0) FROM idemesh.region r`)
	identity, err := pgx.CollectOneRow(rows, pgx.RowToStructByPos[Identity])
	switch code := SQLState(err); {
	case errors.Is(err, pgx.ErrNoRows) || code == pgerrcode.UndefinedTable:
		return identity, ErrNotMigrated
	case code == pgerrcode.InsufficientPrivilege:
		return identity, fmt.Errorf("%w; run `idemesh migrate` in that region, which grants the role in its configuration what it needs", err)
	case err == nil && identity.Format > Format:
		return identity, fmt.Errorf("region %s uses format %d, and this release reads up to format %d; upgrade idemesh here", identity.Region, identity.Format, Format)
	}
	return identity, err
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
