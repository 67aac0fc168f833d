package pgserver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

// MinimumMajor is the oldest Postgres that idemesh supports.
const MinimumMajor = 15

const (
	binVariable     = "IDEMESH_POSTGRES_BIN"
	versionVariable = "IDEMESH_POSTGRES_VERSION"
)

// Installation is a directory that holds initdb and postgres.
type Installation struct {
	Dir     string
	Major   int
	Version string
}

// Find returns the installation that IDEMESH_POSTGRES_BIN names, else the first
// supported one on this machine, else conda-forge's build, which it fetches
// with micromamba. IDEMESH_POSTGRES_VERSION asks for one major version.
func Find(ctx context.Context) (Installation, error) {
	if dir := os.Getenv(binVariable); dir != "" {
		found, err := inspect(ctx, dir)
		if err != nil {
			return found, fmt.Errorf("%s must name a directory with initdb and postgres: %w", binVariable, err)
		}
		return found, nil
	}
	major, wanted := 0, fmt.Sprint(MinimumMajor, " or later")
	if asked := os.Getenv(versionVariable); asked != "" {
		if major, _ = strconv.Atoi(asked); major < MinimumMajor {
			return Installation{}, fmt.Errorf("%s must be a major version, %s", versionVariable, wanted)
		}
		wanted = asked
	}
	for _, dir := range candidates(ctx) {
		if found, err := inspect(ctx, dir); err == nil && (major == 0 || major == found.Major) {
			return found, nil
		}
	}
	fetched, err := fetch(ctx, cmp.Or(major, fetchedMajor))
	if err != nil {
		return fetched, fmt.Errorf(`found no Postgres %s, and could not fetch one: %w
Install it (Debian, Ubuntu: apt-get install postgresql; macOS: brew install postgresql@%d),
install micromamba so that it can be fetched, or set %s to its bin directory`, wanted, err, cmp.Or(major, fetchedMajor), binVariable)
	}
	return fetched, nil
}

func candidates(ctx context.Context) []string {
	var dirs []string
	if path, err := exec.LookPath("postgres"); err == nil {
		dirs = append(dirs, filepath.Dir(path))
	}
	for _, pattern := range []string{
		"/usr/lib/postgresql/*/bin",
		"/usr/pgsql-*/bin",
		"/usr/libexec/postgresql*",
		"/usr/local/pgsql/bin",
		"/opt/homebrew/opt/postgresql*/bin",
		"/usr/local/opt/postgresql*/bin",
		"/Applications/Postgres.app/Contents/Versions/*/bin",
	} {
		matches, _ := filepath.Glob(pattern)
		dirs = append(dirs, matches...)
	}
	if out, err := exec.CommandContext(ctx, "pg_config", "--bindir").Output(); err == nil {
		dirs = append(dirs, strings.TrimSpace(string(out)))
	}
	return dirs
}

var versionPattern = regexp.MustCompile(`\(PostgreSQL\) ((\d+)\S*)`)

func inspect(ctx context.Context, dir string) (Installation, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return Installation{}, err
	}
	// The server may have been found through a link, away from its clients.
	postgres, err := filepath.EvalSymlinks(filepath.Join(dir, "postgres"))
	if err != nil {
		return Installation{}, err
	}
	dir = filepath.Dir(postgres)
	if _, err := os.Stat(filepath.Join(dir, "initdb")); err != nil {
		return Installation{}, err
	}
	out, err := exec.CommandContext(ctx, postgres, "--version").CombinedOutput()
	match := versionPattern.FindStringSubmatch(string(out))
	if err != nil || match == nil {
		return Installation{}, errors.Join(fmt.Errorf("%s/postgres --version said %q", dir, out), err)
	}
	major, _ := strconv.Atoi(match[2])
	if major < MinimumMajor {
		return Installation{}, fmt.Errorf("%s holds Postgres %s, and %d or later is needed", dir, match[1], MinimumMajor)
	}
	return Installation{Dir: dir, Major: major, Version: match[1]}, nil
}
