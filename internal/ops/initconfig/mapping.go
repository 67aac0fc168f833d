package initconfig

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/keytable/sample"
)

// Guess is a mapping, with what its reader has to know to check it.
type Guess struct {
	keytable.Mapping
	Unsure []Unsure
}

// Unsure says why a setting needs a closer look than the others.
type Unsure struct{ Setting, Why string }

var (
	keyName = regexp.MustCompile(`(?i)idempoten|key|token|request_?id|nonce`)
	// These hold a length of time, not a moment.
	durationName = regexp.MustCompile(`(?i)_(in|after)(_?(s|ms|secs?|seconds))?$|(seconds|minutes|hours|days|ttl)$`)
)

// guesser reads one table, which has no mapping yet.
type guesser struct {
	Guess
	rows        *sample.Sample
	table       *keytable.Table
	sessionZone string
	// taken are the columns that already have a part.
	taken []string
}

// Table guesses the mapping of the named table. sessionZone is as [SessionZone] returns it.
func Table(ctx context.Context, db keytable.Querier, name, sessionZone string) (_ Guess, err error) {
	g := &guesser{sessionZone: sessionZone}
	g.Name = name
	if g.table, err = keytable.Describe(ctx, db, g.Mapping); err != nil {
		return Guess{}, err
	}
	if g.rows, err = sample.Take(ctx, db, g.table); err != nil {
		return Guess{}, err
	}
	if g.rows.Hidden != "" {
		g.unsure("name", "No row was read, as %s, so every guess goes by the catalog alone. For better ones, connect as a role that sees all rows.", g.rows.Hidden)
	}
	// Each step leaves alone the columns that an earlier one took.
	for _, step := range []func(context.Context) error{g.lifetime, g.zone, g.key, g.statusCode, g.request, g.state, g.effect} {
		if err := step(ctx); err != nil {
			return Guess{}, err
		}
	}
	return g.Guess, nil
}

func (g *guesser) unsure(setting, format string, args ...any) {
	g.Unsure = append(g.Unsure, Unsure{setting, fmt.Sprintf(format, args...)})
}

// free returns the columns without a part that have one of the types, in the order of the patterns that they match.
func (g *guesser) free(types []string, patterns ...string) []keytable.Column {
	return slices.DeleteFunc(sample.Matching(g.table, types, patterns...), func(c keytable.Column) bool { return slices.Contains(g.taken, c.Name) })
}

// take gives the first of the columns a part and returns its name, or "" if there is none.
func (g *guesser) take(columns ...keytable.Column) string {
	if len(columns) == 0 {
		return ""
	}
	g.taken = append(g.taken, columns[0].Name)
	return columns[0].Name
}

// lifetime never guesses a ttl. Too short a one lets a key run again unnoticed,
// while under never a cleaner's deletions still reach every region.
func (g *guesser) lifetime(ctx context.Context) error {
	g.Created = g.take(g.free(keytable.TimeTypes, `^(created|inserted)`, `^(date_?created|creat(e|ion)|first_?seen|received)`)...)
	expiries := g.free(keytable.TimeTypes, `^expir`, `^(valid|keep|good|retain)_?(until|till)`, `^(key|record)_?expir|^(purge|delete)_?(at|after)$`)
	g.Expires = g.take(slices.DeleteFunc(expiries, func(c keytable.Column) bool { return !c.IsTime() && durationName.MatchString(c.Name) })...)
	if g.Expires == "" {
		g.TTL = keytable.Forever
		g.unsure("ttl", "No column holds an expiry, so a key lives until its row is deleted. Set a length only if the application ignores older rows that it still has.")
		return nil
	}
	return g.checkExpiry(ctx)
}

// zone chooses between UTC, which frameworks write, and the sessions' zone, which now() does. It takes the one in which no key ends early.
func (g *guesser) zone(context.Context) error {
	mapped := *g.table
	mapped.Mapping = g.Mapping
	column := mapped.ZonelessColumn()
	if column == "" {
		return nil
	}
	g.TimeZone = "UTC"
	if zone, err := time.LoadLocation(g.sessionZone); err == nil {
		if _, offset := time.Date(time.Now().Year(), time.January, 1, 0, 0, 0, 0, zone).Zone(); offset < 0 {
			g.TimeZone = g.sessionZone
		}
	}
	g.unsure("time_zone", "%q has no zone. Frameworks mostly write UTC, and now() writes the session's zone, which is %q here. With the wrong one, keys expire hours early or late.", column, g.sessionZone)
	return nil
}

// checkExpiry looks for rows that no cleaner has taken. The column may then end only a lock. It is mapped all
// the same, since under never the reuse of an expired row would look like a second run.
func (g *guesser) checkExpiry(ctx context.Context) error {
	const week = 7 * 24 * time.Hour
	mapped := *g.table
	mapped.Mapping.Expires = g.Expires
	kept, err := g.rows.Count(ctx, fmt.Sprintf("%s < %d", mapped.ExpirySQL("t", "0"), time.Now().Add(-week).UnixMicro()))
	if kept > 0 {
		g.unsure("expires", "%d rows are over a week past %q, and will not be copied to other regions. If the application still honours them, replace this setting with ttl: never.", kept, g.Expires)
	}
	return err
}

func (g *guesser) key(context.Context) error {
	best := 0
	for _, unique := range g.table.UniqueKeys {
		switch score := g.keyScore(unique.Columns); {
		case score > best:
			best, g.Key = score, unique.Columns
		case score == best && best > 0 && !slices.Equal(g.Key, unique.Columns):
			g.unsure("key", "%q is unique too. Take the one that a request is looked up by.", unique.Columns)
		}
	}
	if g.Key == nil {
		if err := g.table.CheckPartitioning(nil); err != nil {
			return err
		}
		return fmt.Errorf("%s has no unique key that could be the idempotency key, without a time in it; run: CREATE UNIQUE INDEX CONCURRENTLY ON %[1]s (its key columns)", g.table.SQLName)
	}
	for _, name := range g.Key {
		if column, _ := g.table.Column(name); column.Base == "date" {
			g.unsure("key", "The day %q is a part of the key. A retry on another day is a new key, here as on one database, so it runs again and is not found, unless the application takes the day from the request.", name)
		}
	}
	g.taken = slices.Concat(g.taken, g.Key, g.table.Surrogates(g.Key))
	return nil
}

// keyScore prefers columns that migrate accepts, and then a telling name. It is 0 for
// a unique key that the database fills in, or that differs between two runs by a time.
func (g *guesser) keyScore(names []string) int {
	accepted, telling := 2, 0
	for _, name := range names {
		column, _ := g.table.Column(name)
		if slices.Contains(g.taken, name) || column.IsTime() && column.Base != "date" {
			return 0
		}
		if len(names) == 1 && column.HasDefault {
			if keyName.MatchString(name) && !column.Serial {
				return 2 // Some ORMs give every text column a default.
			}
			return 0
		}
		if !column.NotNull || !slices.Contains(keytable.KeyTypes, column.Base) {
			accepted = 0
		}
		if keyName.MatchString(name) {
			telling = 4
		}
	}
	if slices.Equal(names, []string{"id"}) {
		accepted = 0 // The application may make it up for each run.
	}
	return 1 + accepted + telling
}

var httpStatus = regexp.MustCompile(`^[1-5]\d\d( |$)`)

// statusCode goes by the values where there are any, since a column named status may hold either that or a state.
func (g *guesser) statusCode(ctx context.Context) error {
	named := g.free(slices.Concat(sample.IntegerTypes, sample.TextTypes), `^status_?code$`, `(response|reply|http|resp_|res_).*(status|code)`)
	for i, column := range append(named, g.free(slices.Concat(sample.IntegerTypes, sample.TextTypes), `^(status|code)$|^result_?(status|code)$`)...) {
		v, err := g.rows.Range(ctx, column)
		if err != nil {
			return err
		}
		fits := slices.ContainsFunc(v.All, httpStatus.MatchString)
		if known := slices.DeleteFunc(slices.Clone(v.All), func(value string) bool { return value == "0" }); len(known) == 0 {
			// A state is there from the start, beside a result that comes later.
			likeState := column.HasDefault || column.NotNull && len(sample.ResultColumns(g.table)) > 0
			fits = slices.Contains(sample.IntegerTypes, column.Base) && (i < len(named) || !likeState)
		}
		if fits {
			g.StatusCode = g.take(column)
			break
		}
	}
	return nil
}

// notOfTheRequest matches the names of other columns that can look like a hash.
var notOfTheRequest = regexp.MustCompile(`(?i)owner|lock|lease|token|trace|session|etag|respon|result|id$`)

// request takes what tells most about a request. Equal values count as one request, whatever they are.
func (g *guesser) request(ctx context.Context) error {
	g.RequestHash = g.take(g.free(nil, `^request_?hash$`, sample.RequestHashName,
		`^(request_?|req_)?(params|parameters|args|arguments|input)$`, `^(request|req)_?(body|payload|data|json)?$`)...)
	if g.RequestHash != "" {
		return nil
	}
	// A wrong guess holds items for a person, where no guess would refund one of two different requests.
	var hashes []keytable.Column
	for _, column := range g.free([]string{"text", "varchar", "bpchar", "bytea"}, `.`) {
		digests, err := g.rows.HoldsDigests(ctx, column.Name)
		if err != nil {
			return err
		}
		if digests && !notOfTheRequest.MatchString(column.Name) {
			hashes = append(hashes, column)
		}
	}
	if g.RequestHash = g.take(append(hashes, g.free(nil, `(hash|fingerprint|digest|checksum|sha\d*|md5)$`)...)...); g.RequestHash != "" {
		g.unsure("request_hash", "It looks like a hash. If it is not one of the request, remove this setting.")
	} else if g.RequestHash = g.take(g.free(sample.TextTypes, `^(request_?|req_|http_)?(path|url|uri|endpoint|route)$`)...); g.RequestHash != "" {
		g.unsure("request_hash", "Only the path tells requests apart, so two with different bodies under one key count as duplicates.")
	} else {
		g.unsure("request_hash", "Nothing tells requests apart, so any two under one key count as duplicates. If the application compares a column, name it.")
	}
	return nil
}
