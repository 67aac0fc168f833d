package keytable

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// defaultName is the table's name when the mapping gives none.
const defaultName = "idempotency_keys"

// Values of these types are equal exactly when they print alike.
var keyTypes = []string{"text", "varchar", "bpchar", "int2", "int4", "int8", "uuid", "bytea", "date", "enum"}

// TimeTypes are the types that table.created and table.expires may have.
var TimeTypes = []string{"timestamptz", "timestamp", "date", "int4", "int8", "numeric", "float8"}

// resolve fills in the mapping's defaults and checks it against the columns.
func (t *Table) resolve(m Mapping) error {
	m.Name = cmp.Or(m.Name, defaultName)
	if len(m.Key) == 0 {
		m.Key = []string{"tenant_id", "scope", "key"}
	}
	expires := "expires_at"
	if m.TTL > 0 {
		expires = ""
	}
	err := errors.Join(
		t.checkKey(m.Key),
		t.resolveStates(&m.State),
		t.resolveColumn("request_hash", &m.RequestHash, "request_hash", nil),
		t.resolveColumn("status_code", &m.StatusCode, "status_code", nil),
		t.resolveColumn("created", &m.Created, "created_at", TimeTypes),
		t.resolveColumn("expires", &m.Expires, expires, TimeTypes),
		t.resolveEffect(m.Effect),
	)
	if err != nil {
		return err
	}
	if m.Expires == "" && m.TTL <= 0 {
		return fmt.Errorf("%s has no expires_at column; name its expiry column in table.expires, or set table.ttl (such as 72h)", t.SQLName)
	}
	m.Local = slices.Clone(m.Local)
	if err := t.resolveLocal(&m); err != nil {
		return err
	}
	t.Mapping = m
	return nil
}

// resolveColumn checks a named column, or takes the default one if it fits.
func (t *Table) resolveColumn(setting string, name *string, fallback string, types []string) error {
	column, found := t.Column(cmp.Or(*name, fallback))
	fits := types == nil || slices.Contains(types, column.Base)
	switch {
	case *name == "":
		if found && fits && !column.Generated {
			*name = fallback
		}
	case !found:
		return t.noSuchColumn(setting, *name)
	case column.Generated:
		return fmt.Errorf("table.%s: %q is a generated column, which Postgres does not replicate; map the column that it is computed from", setting, *name)
	case !fits:
		return fmt.Errorf("table.%s: column %q has type %s; map a column of one of these types: %s", setting, *name, column.FullType, strings.Join(types, ", "))
	}
	return nil
}

func (t *Table) noSuchColumn(setting, name string) error {
	names := make([]string, len(t.Columns))
	for i, c := range t.Columns {
		names[i] = c.Name
	}
	return fmt.Errorf("table.%s: %s has no column %q; choose from %q", setting, t.SQLName, name, names)
}

func (t *Table) checkKey(key []string) error {
	for _, name := range key {
		if name == "" {
			return t.noSuchColumn("key", name)
		}
		if err := t.resolveColumn("key", &name, "", keyTypes); err != nil {
			return err
		}
		column, _ := t.Column(name)
		if !column.Exact {
			return fmt.Errorf("table.key: column %q has a nondeterministic collation, so regions could spell one key in two ways; give it a deterministic one", name)
		}
		if !column.NotNull {
			return fmt.Errorf("table.key: column %q allows NULL, and a row without a key cannot be matched between regions; run: ALTER TABLE %s ALTER COLUMN %s SET NOT NULL",
				name, t.SQLName, Quote("", name))
		}
	}
	return nil
}

func (t *Table) resolveStates(s *States) error {
	listed := len(s.Pending)+len(s.Completed)+len(s.Failed) > 0
	if listed {
		s.Column = cmp.Or(s.Column, "state")
	}
	if err := t.resolveColumn("state.column", &s.Column, "state", nil); err != nil || s.Column == "" {
		return err
	}
	all := slices.Concat(s.Pending, s.Completed, s.Failed)
	for _, list := range []struct {
		values   *[]string
		fallback string
	}{{&s.Pending, "pending"}, {&s.Completed, "completed"}, {&s.Failed, "failed"}} {
		if len(*list.values) == 0 && !slices.Contains(all, list.fallback) {
			*list.values = []string{list.fallback}
		}
	}
	for i, value := range all {
		if slices.Contains(all[:i], value) {
			return fmt.Errorf("table.state: %q is listed twice; list each value once", value)
		}
	}
	return nil
}

func (t *Table) resolveEffect(effect string) error {
	t.effectColumn = effect
	if _, found := t.Column(effect); found || effect == "" {
		return t.resolveColumn("effect", &t.effectColumn, "", nil)
	}
	path := strings.Split(effect, ".")
	t.effectColumn, t.effectPath = path[0], path[1:]
	if t.effectColumn == "" {
		return t.noSuchColumn("effect", effect)
	}
	return t.resolveColumn("effect", &t.effectColumn, "", []string{"json", "jsonb", "text", "varchar", "bytea"})
}

// resolveLocal adds the serial columns, whose values would collide between regions.
func (t *Table) resolveLocal(m *Mapping) error {
	decisive := append([]string{m.State.Column, m.RequestHash, m.StatusCode, m.Expires, t.effectColumn}, m.Key...)
	for _, name := range m.Local {
		if _, found := t.Column(name); !found {
			return t.noSuchColumn("local", name)
		}
		if slices.Contains(decisive, name) {
			return fmt.Errorf("table.local: %q is mapped elsewhere and must be the same in every region; remove it from table.local", name)
		}
	}
	for _, c := range t.Columns {
		if c.Serial && !slices.Contains(decisive, c.Name) {
			m.Local = append(m.Local, c.Name)
		}
	}
	slices.Sort(m.Local)
	m.Local = slices.Compact(m.Local)
	return nil
}
