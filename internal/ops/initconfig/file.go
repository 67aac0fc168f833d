package initconfig

import (
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/internal/keytable"
)

// AgentURL returns the address of the same database for another role, with no password in it.
func AgentURL(connection, role string) (string, error) {
	parsed, err := pgconn.ParseConfig(connection)
	if err != nil {
		return "", err
	}
	port := strconv.Itoa(int(parsed.Port))
	address := &url.URL{Scheme: "postgres", Host: net.JoinHostPort(parsed.Host, port), Path: "/" + parsed.Database}
	options := url.Values{}
	if given, err := url.Parse(connection); err == nil && given.Host != "" {
		address.Host = given.Host // There may be several.
		options = given.Query()
	} else if strings.HasPrefix(parsed.Host, "/") {
		address.Host, options = "", url.Values{"host": {parsed.Host}, "port": {port}}
	}
	for _, option := range tlsOption.FindAllStringSubmatch(connection, -1) {
		options.Set(option[1], option[2])
	}
	for _, personal := range []string{"user", "password", "passfile", "sslcert", "sslkey", "sslpassword"} {
		options.Del(personal)
	}
	address.User, address.RawQuery = url.User(role), options.Encode()
	return address.String(), nil
}

// tlsOption finds what must not be lost from a string of keywords and values.
var tlsOption = regexp.MustCompile(`(?:^|\s)(sslmode|sslrootcert)\s*=\s*'?([^\s']+)`)

type file struct {
	strings.Builder
	unsure []Unsure
}

func (f *file) linef(format string, args ...any) { fmt.Fprintf(f, format+"\n", args...) }

// File returns a configuration. A nil guess leaves the table to `idemesh migrate`, and one with a label goes under `tables`.
func File(mesh Mesh, found *Guess) string {
	var f file
	mesh.write(&f)
	if found == nil {
		f.linef("# No idempotency table was found, so `idemesh migrate` will create one.")
		return f.String()
	}
	f.linef("# Check each guess against the application, then run `idemesh doctor`.")
	if found.As == "" {
		return f.String() + "table:\n" + settings(found)
	}
	return f.String() + "tables:\n" + entry(found, "  ")
}

// entry returns a table as it stands under `tables`.
func entry(found *Guess, indent string) string {
	text := indent + scalar(found.As) + ":\n"
	for line := range strings.Lines(settings(found)) {
		text += indent + line
	}
	return text
}

func settings(found *Guess) string {
	f := file{unsure: found.Unsure}
	f.warn("name")
	f.linef("  name: %s", scalar(found.Name))
	f.warn("key")
	f.linef("  key: %s  # guess: the unique key that a request is looked up by", list(found.Key))
	f.states(found.State)
	f.column("request_hash", found.RequestHash, "tells two requests under one key apart")
	f.column("status_code", found.StatusCode, "the HTTP status of the stored answer")
	f.column("created", found.Created, "when the row was inserted")
	f.warn("ttl")
	if found.Expires != "" {
		f.column("expires", found.Expires, "when the key may be used again")
	} else {
		f.linef("  ttl: never")
	}
	if found.TimeZone != "" {
		f.column("time_zone", found.TimeZone, "the zone in which the application writes those times")
	}
	f.column("effect", found.Effect, "the provider's id of the charge, as a column or a JSON path; a run is refunded without a person only if the two ids differ")
	return f.String()
}

// warn goes above the setting that it is about.
func (f *file) warn(setting string) {
	for _, unsure := range f.unsure {
		if unsure.Setting == setting {
			f.linef("  # UNSURE: %s", unsure.Why)
		}
	}
}

func (f *file) states(s keytable.States) {
	f.warn("state")
	switch {
	case s.Column != "":
		f.linef("  state:  # guess: from the column's type, checks, default, comment and rows")
		f.linef("    column: %s\n    pending: %s\n    completed: %s\n    failed: %s", scalar(s.Column), list(s.Pending), list(s.Completed), list(s.Failed))
	case s.CompletedIfSet != "":
		f.linef("  state:  # guess: a row is unfinished until this column is set\n    completed_if_set: %s", scalar(s.CompletedIfSet))
		if s.FailedIfSet != "" {
			f.linef("    failed_if_set: %s", scalar(s.FailedIfSet))
		}
	default:
		f.linef("  # state: none found")
	}
}

func (f *file) column(setting, column, meaning string) {
	f.warn(setting)
	if column == "" {
		f.linef("  # %s: none found (%s)", setting, meaning)
	} else {
		f.linef("  %s: %s  # guess: %s", setting, scalar(column), meaning)
	}
}

var (
	plainScalar = regexp.MustCompile(`^[A-Za-z_][\w.-]*$`)
	yamlWord    = regexp.MustCompile(`(?i)^(true|false|null|yes|no|on|off|y|n)$`)
)

// scalar writes text so that the loader reads it back as it is.
func scalar(text string) string {
	if plainScalar.MatchString(text) && !yamlWord.MatchString(text) {
		return text
	}
	return strconv.Quote(strings.ReplaceAll(text, "${", "$${"))
}

func list(texts []string) string {
	scalars := make([]string, len(texts))
	for i, text := range texts {
		scalars[i] = scalar(text)
	}
	return "[" + strings.Join(scalars, ", ") + "]"
}
