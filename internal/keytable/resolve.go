package keytable

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// KeyTypes are the types that a key column may have. Their values are equal exactly when they print alike.
var KeyTypes = []string{"text", "varchar", "bpchar", "int2", "int4", "int8", "uuid", "bytea", "date", "enum"}

// TimeTypes are the types that table.created and table.expires may have.
var TimeTypes = []string{"timestamptz", "timestamp", "date", "int4", "int8", "numeric", "float8"}

// DocumentTypes are the types into which table.effect may give a path.
var DocumentTypes = []string{"json", "jsonb", "text", "varchar", "bytea"}

// resolve fills in the mapping's defaults and checks it against the columns.
func (t *Table) resolve(m Mapping) error {
	m.Name = cmp.Or(m.Name, defaultName)
	if len(m.Key) == 0 {
		m.Key = []string{"tenant_id", "scope", "key"}
	}
	m.Key, m.Local = slices.Clone(m.Key), slices.Clone(m.Local)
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
		t.resolveEffect(&m.Effect),
	)
	if err != nil {
		return err
	}
	if m.Expires == "" && m.TTL <= 0 {
		return fmt.Errorf("%s has no expires_at column; name its expiry column in table.expires, or set table.ttl (such as 72h, or never)", t.SQLName)
	}
	t.Mapping = m
	return t.resolveLocal()
}

// resolveColumn checks a named column, or takes the default one if it fits.
func (t *Table) resolveColumn(setting string, name *string, fallback string, types []string) error {
	*name = t.spelled(*name)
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
	for i := range key {
		if key[i] == "" {
			return t.noSuchColumn("key", "")
		}
		if column, _ := t.Column(t.spelled(key[i])); column.Base == "citext" {
			return fmt.Errorf("table.key: column %q is citext, so regions could spell one key in two ways; have the application write and look up its keys in lower case, and run: ALTER TABLE %s ALTER COLUMN %s TYPE text USING lower(%[3]s)",
				column.Name, t.SQLName, Quote("", column.Name))
		}
		if err := t.resolveColumn("key", &key[i], "", KeyTypes); err != nil {
			return cmp.Or(t.CheckPartitioning(slices.Delete(slices.Clone(key), i, i+1)), err)
		}
		name := key[i]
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
	switch {
	case s.CompletedIfSet != "" && (listed || s.Column != ""):
		return errors.New("table.state: completed_if_set takes the place of column and its lists; remove one or the other")
	case s.FailedIfSet != "" && (s.CompletedIfSet == "" || s.CompletedIfSet == s.FailedIfSet):
		return errors.New("table.state: failed_if_set needs completed_if_set, with another column")
	case s.CompletedIfSet != "":
		return errors.Join(t.resolveColumn("state.completed_if_set", &s.CompletedIfSet, "", nil), t.resolveColumn("state.failed_if_set", &s.FailedIfSet, "", nil))
	case listed:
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

// resolveEffect leaves effect as an earlier release reads it, with the column as the catalog spells it.
func (t *Table) resolveEffect(effect *string) error {
	*effect = t.spelled(*effect)
	t.effectColumn = *effect
	if _, found := t.Column(*effect); found || *effect == "" {
		return t.resolveColumn("effect", &t.effectColumn, "", nil)
	}
	path := strings.Split(*effect, ".")
	t.effectColumn, t.effectPath = t.spelled(path[0]), path[1:]
	if t.effectColumn == "" {
		return t.noSuchColumn("effect", *effect)
	}
	*effect = strings.Join(append([]string{t.effectColumn}, t.effectPath...), ".")
	return t.resolveColumn("effect", &t.effectColumn, "", DocumentTypes)
}

// resolveLocal adds the serial columns, whose values would collide between regions, and the
// surrogate ids, by which a running handler finds its row.
func (t *Table) resolveLocal() error {
	m, shared := &t.Mapping, t.SharedColumns()
	for i := range m.Local {
		m.Local[i] = t.spelled(m.Local[i])
		if _, found := t.Column(m.Local[i]); !found {
			return t.noSuchColumn("local", m.Local[i])
		}
		if slices.Contains(shared, m.Local[i]) {
			return fmt.Errorf("table.local: %q is mapped elsewhere and must be the same in every region; remove it from table.local", m.Local[i])
		}
	}
	for _, c := range t.Columns {
		if c.Serial && !slices.Contains(shared, c.Name) {
			m.Local = append(m.Local, c.Name)
		}
	}
	m.Local = append(m.Local, t.Surrogates(m.Key)...)
	slices.Sort(m.Local)
	m.Local = slices.Compact(m.Local)
	return nil
}
