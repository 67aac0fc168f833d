package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"

	"github.com/idemesh/idemesh/internal/keytable"
)

// maxTables bounds the work that the one writer does for each commit.
const maxTables = 32

var labelPattern = regexp.MustCompile(`^[a-z][a-z0-9_-]{0,39}$`)

// CheckLabel refuses what cannot name a table under `tables`.
func CheckLabel(label string) error {
	if !labelPattern.MatchString(label) {
		return fmt.Errorf("%.50q is no label: use up to 40 of a-z, 0-9, _ and -, beginning with a letter", label)
	}
	return nil
}

func (c *Config) labels() []string {
	if len(c.Tables) == 0 {
		return []string{keytable.DefaultLabel}
	}
	return slices.Sorted(maps.Keys(c.Tables))
}

// Mappings returns the file's tables, by label.
func (c *Config) Mappings() (all []keytable.Mapping) {
	for _, label := range c.labels() {
		m, _ := c.Mapping(label)
		all = append(all, m)
	}
	return all
}

// Label returns a label that is given. An empty one stands for the only table, or else for the default one.
func (c *Config) Label(given string) string {
	if given == "" && len(c.Tables) == 1 {
		return c.labels()[0]
	}
	return cmp.Or(given, keytable.DefaultLabel)
}

// Mapping returns the table that [Config.Label] names.
func (c *Config) Mapping(given string) (keytable.Mapping, error) {
	label := c.Label(given)
	m, listed := c.Tables[label]
	switch {
	case len(c.Tables) == 0 && label == keytable.DefaultLabel:
		return c.Table, nil
	case !listed:
		return m, fmt.Errorf("table must be one of %q", c.labels())
	case label != keytable.DefaultLabel:
		m.As = label
	}
	return m, nil
}

// validateTables checks what can be checked without the database.
func (c *Config) validateTables() error {
	switch {
	case len(c.Tables) == 0:
		if err := validateMapping(c.Table); err != nil {
			return fmt.Errorf("table.%w", err)
		}
	case !reflect.DeepEqual(c.Table, keytable.Mapping{}):
		return errors.New("tables takes the place of table: move that section to tables.default, where it keeps its keys and items")
	case len(c.Tables) > maxTables:
		return fmt.Errorf("tables is over the limit of %d tables", maxTables)
	}
	for _, label := range slices.Sorted(maps.Keys(c.Tables)) {
		if err := CheckLabel(label); err != nil {
			return fmt.Errorf("tables: %w", err)
		}
		if err := validateMapping(c.Tables[label]); err != nil {
			return fmt.Errorf("tables.%s.%w", label, err)
		}
	}
	for i, route := range c.Gateway.Routes {
		if err := c.validateRouteTable(route, c.Gateway.Routes[:i]); err != nil {
			return fmt.Errorf("gateway.routes[%d]: %w", i, err)
		}
	}
	return nil
}

func validateMapping(m keytable.Mapping) error {
	if m.TTL < 0 {
		return errors.New("ttl must be above zero, such as 72h, or never")
	}
	for i, column := range m.Key {
		if slices.Contains(m.Key[:i], column) {
			return fmt.Errorf("key lists %q twice: list each column once", column)
		}
	}
	return nil
}

func (c *Config) validateRouteTable(route Route, earlier []Route) error {
	// A call for a key's status, or with its final answer, names only the scope.
	for _, other := range earlier {
		if route.Mode == ModeEnforce && other.Mode == ModeEnforce && other.KeyScope() == route.KeyScope() && c.Label(other.Table) != c.Label(route.Table) {
			return fmt.Errorf("scope is also that of %q, which enforces keys in another table: give each its own scope", other.Match)
		}
	}
	_, err := c.Mapping(route.Table)
	return err
}
