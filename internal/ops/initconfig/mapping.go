package initconfig

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
)

// Guess is a mapping, with what its reader has to know to check it.
type Guess struct {
	keytable.Mapping
	Unsure []Unsure
	// Zoneless is set if the times that matter have no zone.
	Zoneless bool
}

// Unsure says why a setting needs a closer look than the others.
type Unsure struct{ Setting, Why string }

var (
	textTypes    = []string{"text", "varchar", "bpchar", "enum"}
	integerTypes = []string{"int2", "int4", "int8"}

	keyName = regexp.MustCompile(`(?i)idempoten|key|token|request_?id|nonce`)
	// An id that the client sends, such as an order's, would make every double charge look like one.
	effectName = regexp.MustCompile(`(?i)(charge|txn|transaction|payment|transfer|payout|resource)_?(id|ref|reference)$`)
	// These hold a length of time, not a moment.
	durationName = regexp.MustCompile(`(?i)_(in|after)(_?(s|ms|secs?|seconds))?$|(seconds|minutes|hours|days|ttl)$`)
)

// guesser reads one table, which has no mapping yet.
type guesser struct {
	Guess
	db    keytable.Querier
	table *keytable.Table
	// taken are the columns that already have a part.
	taken []string
	// rows is the size of the sample.
	rows int
}

// Table guesses the mapping of the named table.
func Table(ctx context.Context, db keytable.Querier, name string) (_ Guess, err error) {
	g := &guesser{db: db}
	g.Name = name
	if g.table, err = keytable.Describe(ctx, db, g.Mapping); err != nil {
		return Guess{}, err
	}
	if g.rows, err = g.count(ctx, "true"); err != nil {
		return Guess{}, err
	}
	// Each step leaves alone the columns that an earlier one took.
	for _, step := range []func(context.Context) error{g.lifetime, g.key, g.statusCode, g.request, g.state, g.effect} {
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
	return slices.DeleteFunc(matching(g.table, types, patterns...), func(c keytable.Column) bool { return slices.Contains(g.taken, c.Name) })
}

func matching(t *keytable.Table, types []string, patterns ...string) (found []keytable.Column) {
	for _, pattern := range patterns {
		name := regexp.MustCompile("(?i)" + pattern)
		for _, c := range t.Columns {
			if name.MatchString(c.Name) && !c.Generated && (types == nil || slices.Contains(types, c.Base)) && !slices.Contains(found, c) {
				found = append(found, c)
			}
		}
	}
	return found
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
	}
	for _, name := range []string{g.Created, g.Expires} {
		column, _ := g.table.Column(name)
		g.Zoneless = g.Zoneless || column.Zoneless()
	}
	if g.Expires == "" {
		return nil
	}
	return g.checkExpiry(ctx)
}

// checkExpiry looks for rows that no cleaner has taken. The column may then end only a lock. It is mapped all
// the same, since under never an application that does reuse its expired rows would have those updates refused.
func (g *guesser) checkExpiry(ctx context.Context) error {
	const week = 7 * 24 * time.Hour
	mapped := *g.table
	mapped.Mapping.Expires = g.Expires
	kept, err := g.count(ctx, fmt.Sprintf("%s < %d", mapped.ExpirySQL("t", "0", ""), time.Now().Add(-week).UnixMicro()))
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
	g.Local = slices.DeleteFunc(g.table.Surrogates(g.Key), func(name string) bool { return slices.Contains(g.taken, name) })
	if len(g.Local) == 0 {
		g.Local = nil
	}
	g.taken = slices.Concat(g.taken, g.Key, g.Local)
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
	named := g.free(slices.Concat(integerTypes, textTypes), `^status_?code$`, `(response|reply|http|resp_|res_).*(status|code)`)
	for i, column := range append(named, g.free(slices.Concat(integerTypes, textTypes), `^(status|code)$|^result_?(status|code)$`)...) {
		v, err := g.values(ctx, column)
		if err != nil {
			return err
		}
		fits := slices.ContainsFunc(v.all, httpStatus.MatchString)
		if known := slices.DeleteFunc(slices.Clone(v.all), func(value string) bool { return value == "0" }); len(known) == 0 {
			// A state is there from the start, beside a result that comes later.
			likeState := column.HasDefault || column.NotNull && len(ResultColumns(g.table)) > 0
			fits = slices.Contains(integerTypes, column.Base) && (i < len(named) || !likeState)
		}
		if fits {
			g.StatusCode = g.take(column)
			break
		}
	}
	return nil
}

// request takes what tells most about a request. Equal values count as one request, whatever they are.
func (g *guesser) request(context.Context) error {
	g.RequestHash = g.take(g.free(nil,
		`^request_?hash$`, `^(request|payload|body|params?)?.?(hash|fingerprint|digest|checksum)$`, `^(request|req_|input|args|param|payload|body).*(hash|fingerprint|digest|checksum|sha\d*|md5)`,
		`^(request_?|req_)?(params|parameters|args|arguments|input)$`, `^(request|req)_?(body|payload|data|json)?$`)...)
	if g.RequestHash != "" {
		return nil
	}
	// A wrong guess holds items for a person, where no guess would refund one of two different requests.
	if g.RequestHash = g.take(g.free(nil, `(hash|fingerprint|digest|checksum|sha\d*|md5)$`)...); g.RequestHash != "" {
		g.unsure("request_hash", "It is named like a hash. If it is not one of the request, remove this setting.")
		return nil
	}
	if g.RequestHash = g.take(g.free(textTypes, `^(request_?|req_|http_)?(path|url|uri|endpoint|route)$`)...); g.RequestHash != "" {
		g.unsure("request_hash", "Only the path tells requests apart, so two with different bodies under one key count as duplicates.")
	}
	return nil
}

func (g *guesser) effect(ctx context.Context) error {
	free := func(c keytable.Column) bool {
		return !slices.Contains(g.taken, c.Name) || c.Name == g.State.CompletedIfSet
	}
	for _, column := range matching(g.table, nil, effectName.String()) {
		set, err := g.count(ctx, g.table.IsSetSQL("t", column.Name))
		if err != nil {
			return err
		}
		if free(column) && (set > 0 || g.rows == 0) {
			g.Effect = column.Name
			return nil
		}
	}
	for _, column := range matching(g.table, []string{"json", "jsonb"}, `^(response|result|reply)_?(body|payload|data|json)?$|^body$`) {
		members, err := g.members(ctx, column.Name)
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(members, effectName.MatchString); free(column) && i >= 0 && !strings.Contains(members[i], ".") {
			g.Effect = column.Name + "." + members[i]
			return nil
		}
	}
	return nil
}
