package sample

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Check returns each way in which the rows contradict the table's mapping, with the setting that mends it.
// What a right mapping can also show, such as an empty result or a row past its expiry, is left to doctor's warnings.
func (s *Sample) Check(ctx context.Context) error {
	if s.Rows == 0 {
		return errors.Join(s.CheckState(ctx), s.Table.CheckZone())
	}
	return errors.Join(s.CheckState(ctx), s.CheckRequestHash(ctx), s.CheckExpiry(ctx), s.CheckEffect(ctx))
}

// CompletedSQL is true for a row t that counts as completed.
func (s *Sample) CompletedSQL() string { return s.inState(crdt.Completed) }

func (s *Sample) inState(state crdt.State) string {
	return fmt.Sprintf("(%s) = %d", s.Table.StateSQL("t"), state)
}

// CheckState is Check for table.state.
func (s *Sample) CheckState(ctx context.Context) error {
	switch states := s.Table.Mapping.State; {
	case s.Rows == 0:
		return s.checkWithoutRows()
	case states.Column != "":
		return s.checkLists(ctx, states)
	case states.CompletedIfSet != "":
		return s.checkCompletedIfSet(ctx, states.CompletedIfSet)
	}
	sign, fix, err := s.signOfClaims(ctx)
	if sign == "" || err != nil {
		return err
	}
	return s.stateNeeded(sign, fix)
}

func (s *Sample) stateNeeded(sign, fix string) error {
	return fmt.Errorf("table.state is not set, but %s, and an unfinished row could replace a result; set table.state: %s, or if every row is a result when it commits, {completed_if_set: %q}",
		sign, fix, s.Table.Mapping.Key[0])
}

// checkWithoutRows goes by the catalog, as nothing will stop a wrong mapping once it is in force.
func (s *Sample) checkWithoutRows() error {
	results := ResultColumns(s.Table)
	if s.Hidden != "" || s.Table.Mapping.State.Mapped() || len(results) == 0 {
		return nil
	}
	return s.stateNeeded(fmt.Sprintf("%q may be NULL", results[0]), fmt.Sprintf("{completed_if_set: %q}", results[0]))
}

// signOfClaims says what shows that a row is not a result from the start, and the mapping that would follow from it.
func (s *Sample) signOfClaims(ctx context.Context) (sign, fix string, err error) {
	t := s.Table
	taken := slices.Concat(t.SharedColumns(), t.Mapping.Local)
	ifSet := func(column string) string { return fmt.Sprintf("{completed_if_set: %q}", column) }
	for _, column := range Matching(t, TextTypes, `.`) {
		if slices.Contains(taken, column.Name) {
			continue
		}
		r, err := s.Range(ctx, column)
		if err != nil {
			return "", "", err
		}
		// Free text can hold any word.
		if len(r.All) < Many && Pending.Include(r.All...) && (Completed.Include(r.All...) || stateName.MatchString(column.Name)) {
			return fmt.Sprintf("%q holds the states %.40q", column.Name, r.All), fmt.Sprintf("{column: %q, completed: [the values of a finished run]}", column.Name), nil
		}
	}
	for _, column := range Matching(t, []string{"bool"}, DoneFlagName) {
		if unset, err := s.Count(ctx, "NOT "+t.IsSetSQL("t", column.Name)); unset > 0 || err != nil {
			return fmt.Sprintf("%q is not true in %d rows", column.Name, unset), ifSet(column.Name), err
		}
	}
	results := ResultColumns(t)
	n, err := s.Counts(ctx, s.HasResultSQL(), "NOT "+s.HasResultSQL())
	if err != nil {
		return "", "", err
	}
	if filled, empty := n[0], n[1]; filled > 0 && empty > 0 {
		return fmt.Sprintf("%d rows have nothing in %q", empty, results), ifSet(results[0]), nil
	}
	times, err := s.FinishTimes(ctx, t.Mapping.Created, taken)
	var filledIn []string
	for _, finish := range times {
		if finish.FilledIn {
			filledIn = append(filledIn, finish.Column)
		}
	}
	switch len(filledIn) {
	case 0:
		return "", "", err
	case 1:
		return fmt.Sprintf("rows get %q after their creation", filledIn[0]), ifSet(filledIn[0]), nil
	}
	return fmt.Sprintf("rows get %q after their creation", filledIn), "{completed_if_set: the one that a finished run sets}", nil
}

func (s *Sample) checkCompletedIfSet(ctx context.Context, column string) error {
	n, err := s.Counts(ctx, s.CompletedSQL(), s.inState(crdt.Pending)+" AND "+s.HasResultSQL())
	if completed, withResult := n[0], n[1]; completed == 0 && withResult >= Many {
		others := slices.DeleteFunc(ResultColumns(s.Table), func(name string) bool { return name == column })
		return fmt.Errorf("table.state.completed_if_set: no row has %q, although %d have a result, so no double execution would be found; name the column that a finished run sets, such as one of %q",
			column, withResult, others)
	}
	return err
}

func (s *Sample) checkLists(ctx context.Context, states keytable.States) error {
	column, _ := s.Table.Column(states.Column)
	r, err := s.Range(ctx, column)
	if err != nil {
		return err
	}
	usage, err := s.Usage(ctx, column.Name, "")
	if err != nil {
		return err
	}
	anyCompleted := slices.ContainsFunc(usage, func(u Usage) bool { return slices.Contains(states.Completed, u.Value) })
	othersHaveResults := slices.ContainsFunc(usage, func(u Usage) bool { return u.Results == u.Rows && !slices.Contains(states.Failed, u.Value) })
	var unlisted []string
	for _, u := range usage {
		starts := Pending.Include(u.Value) || slices.Contains(r.Initial, u.Value) && !Completed.Include(u.Value)
		switch {
		case slices.Contains(states.Completed, u.Value):
			if starts && u.Results == 0 && othersHaveResults {
				return fmt.Errorf("table.state.completed lists %.40q, but runs start with that value and none of its %d rows has a result, so an unfinished row could replace one; list it under pending", u.Value, u.Rows)
			}
		case slices.Contains(states.Pending, u.Value) || slices.Contains(states.Failed, u.Value) || starts || Failed.Include(u.Value):
		case Completed.Include(u.Value) || !anyCompleted && (u.Results == u.Rows || u.Rows >= Many):
			unlisted = append(unlisted, u.Value)
		}
	}
	if len(unlisted) > 0 {
		return fmt.Errorf("table.state does not list %.40q, which finished rows seem to have in %q, so their double executions would not be found; list each under completed, pending or failed", unlisted, column.Name)
	}
	return nil
}

// CheckRequestHash is Check for table.request_hash.
func (s *Sample) CheckRequestHash(ctx context.Context) error {
	m := s.Table.Mapping
	for _, column := range Matching(s.Table, nil, RequestHashName) {
		if m.RequestHash != "" || slices.Contains(s.Table.SharedColumns(), column.Name) {
			continue
		}
		switch digests, err := s.HoldsDigests(ctx, column.Name); {
		case err != nil:
			return err
		case digests:
			return fmt.Errorf("table.request_hash is not set, but %q holds hashes, and two different requests under one key would count as a double charge; set table.request_hash: %[1]q, or if it is no hash of the request, %q",
				column.Name, m.Key[0])
		}
	}
	return nil
}

// CheckExpiry is Check for table.expires and table.time_zone.
func (s *Sample) CheckExpiry(ctx context.Context) error {
	if err := s.Table.CheckZone(); err != nil {
		return err
	}
	t, m := s.Table, s.Table.Mapping
	// A day allows for a date, and for any time zone. A length of time reads as a moment in 1970.
	earliest := fmt.Sprintf("coalesce(%s - %d, %d)", t.InstantSQL("t", m.Created), (24 * time.Hour).Microseconds(), time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC).UnixMicro())
	n, err := s.Counts(ctx, s.CompletedSQL(), fmt.Sprintf("%s AND %s < %s", s.CompletedSQL(), t.InstantSQL("t", m.Expires), earliest))
	if completed, stillborn := n[0], n[1]; Most(stillborn, completed) {
		return fmt.Errorf("table.expires: by %q, %d of %d results expired before they were created, and would not be copied to other regions; name a column that holds the moment of expiry, or remove the setting and set table.ttl",
			m.Expires, stillborn, completed)
	}
	return err
}

// Effects returns what some completed rows have at table.effect, leaving out those that have nothing.
func (s *Sample) Effects(ctx context.Context) (effects []string, err error) {
	column := s.Table.EffectColumn()
	if column == "" {
		return nil, nil
	}
	values, err := s.Values(ctx, column, s.CompletedSQL())
	for _, value := range values {
		if effect := s.Table.Outcome(crdt.Row{Columns: []string{column}, Values: [][]byte{[]byte(value)}}).Effect; effect != "" {
			effects = append(effects, effect)
		}
	}
	return effects, err
}

// CheckEffect is Check for table.effect.
func (s *Sample) CheckEffect(ctx context.Context) error {
	m := s.Table.Mapping
	if slices.Contains(m.Key, m.Effect) {
		return nil // That says that the provider makes one effect for a key.
	}
	effects, err := s.Effects(ctx)
	if Repeat(effects) {
		return fmt.Errorf("table.effect: many keys share each value of %q, so two charges would count as one; name the provider's id of the charge, or remove the setting", m.Effect)
	}
	return err
}
