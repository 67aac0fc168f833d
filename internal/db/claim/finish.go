package claim

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Why a final answer was not stored, beside ErrGone.
var (
	ErrAmbiguous    = errors.New("the answer does not say which run it is for")
	ErrRunning      = errors.New("the answer may belong to a run that has not answered yet")
	ErrAlreadyFinal = errors.New("the run has another final answer")
)

// Finish replaces the 202 of the execution that an answer belongs to, shown or
// not. region, if not empty, is where that execution ran. alone says that this region
// has no peers. It returns ErrGone if there is no such execution. Giving the same answer again does nothing.
func (r *Rows) Finish(ctx context.Context, key keytable.Key, region string, alone bool, answer Response) error {
	values, err := r.print(ctx, answer)
	if err != nil {
		return err
	}
	final := finalAnswer{region: region, alone: alone, values: values, read: r.store.Table(r.label).Outcome, lease: r.store.Lease().Microseconds()}
	return r.store.Edit(ctx, key, values, final.choose)
}

// print returns the columns of an answer as Postgres prints them.
func (r *Rows) print(ctx context.Context, answer Response) (crdt.Row, error) {
	row := crdt.Row{Columns: r.sql.answerColumns}
	var texts []*string
	err := r.withAnswer(ctx, r.sql.printAnswer, nil, answer, &texts)
	for _, text := range texts {
		var value []byte
		if text != nil {
			value = []byte(*text)
		}
		row.Values = append(row.Values, value)
	}
	return row, err
}

// finalAnswer finds the executions that an answer is for.
type finalAnswer struct {
	region string
	alone  bool
	values crdt.Row
	read   func(crdt.Row) crdt.Outcome
	lease  int64
}

func (a finalAnswer) choose(executions []*crdt.Version, now int64) ([]*crdt.Version, error) {
	current := only(executions, func(v *crdt.Version) bool { return !v.Deleted && v.Expiry > now })
	running := func(v *crdt.Version) bool { return v.State == crdt.Pending && v.Edit+a.lease > now }
	live := only(current, func(v *crdt.Version) bool { return v.State == crdt.Completed || running(v) })
	inRegion := func(v *crdt.Version) bool { return a.region == "" || v.Origin == a.region }
	if !slices.ContainsFunc(live, inRegion) {
		return nil, ErrGone
	}
	named := only(live, a.hasEffect(a.read(a.values).Effect))
	switch {
	case len(named) > 0:
	case a.region != "" || a.alone && len(current) == 1 || slices.ContainsFunc(live, running):
		named = live
	default:
		return nil, ErrAmbiguous // Even if only one run is known: the answer's own may be out of reach, or lost in a restore.
	}
	if named = only(named, inRegion); len(named) == 0 {
		return nil, ErrAmbiguous // Its effect names one run, and its region another.
	}
	if slices.ContainsFunc(named, running) {
		return nil, ErrRunning
	}
	// Runs that share an effect were one at the provider, and share its answer.
	sharing := only(live, func(v *crdt.Version) bool { return v == named[0] || a.hasEffect(a.read(named[0].Row).Effect)(v) })
	if slices.ContainsFunc(named, func(v *crdt.Version) bool { return !slices.Contains(sharing, v) }) {
		if slices.ContainsFunc(named, a.isStoredIn) {
			return nil, nil
		}
		return nil, ErrAmbiguous
	}
	waiting := only(sharing, func(v *crdt.Version) bool { return a.read(v.Row).Status == http.StatusAccepted })
	if len(waiting) == 0 && !slices.ContainsFunc(sharing, a.isStoredIn) {
		return nil, ErrAlreadyFinal
	}
	return waiting, nil
}

func (a finalAnswer) hasEffect(effect string) func(*crdt.Version) bool {
	return func(v *crdt.Version) bool { return effect != "" && a.read(v.Row).Effect == effect }
}

func (a finalAnswer) isStoredIn(v *crdt.Version) bool {
	stored, _ := v.Row.Get(bodyColumn)
	given, _ := a.values.Get(bodyColumn)
	return v.State == crdt.Completed && a.read(v.Row).Status == a.read(a.values).Status && bytes.Equal(stored, given)
}

func only(versions []*crdt.Version, keep func(*crdt.Version) bool) []*crdt.Version {
	return slices.DeleteFunc(slices.Clone(versions), func(v *crdt.Version) bool { return !keep(v) })
}
