package dashboard

import (
	"context"
	"encoding/json"
	"net/http"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/problem"
)

// glossary puts the names of rules, reasons and waits in words.
type glossary map[string]string

func (g glossary) add(names ...string) glossary {
	for _, name := range names {
		if words := compensation.Explain(name); words != "" {
			g[name] = words
		}
	}
	return g
}

type listing[T any] struct {
	compensation.Page[T]
	Words glossary `json:"words"`
}

// record is a conflict or a compensation, with its rows taken out and compared.
type record[T any] struct {
	Item   T       `json:"item"`
	Fields []field `json:"fields"`
	// LateRows has the fields of each of the item's pieces of evidence, as the loser's.
	LateRows [][]field `json:"late_rows,omitempty"`
	Words    glossary  `json:"words"`
}

type decision struct {
	ID     string              `json:"id"`
	Action compensation.Action `json:"action"`
	compensation.Decision
}

// mountRecords serves one region's records at a time. The page asks all at
// once and merges their answers, so a slow region holds up no other.
func (d *Dashboard) mountRecords(mux *http.ServeMux) {
	const region = "/dashboard/api/regions/{region}"
	query := func(r *http.Request) (string, error) { return r.URL.RawQuery, nil }
	id := func(r *http.Request) (string, error) { return r.PathValue("id"), nil }
	mux.Handle("GET "+region+"/conflicts", inRegion(query, share(d, "conflicts", d.conflicts)))
	mux.Handle("GET "+region+"/conflicts/{id}", inRegion(id, share(d, "conflict", d.conflict)))
	mux.Handle("GET "+region+"/compensations", inRegion(query, share(d, "compensations", d.items)))
	mux.Handle("GET "+region+"/compensations/{id}", inRegion(id, share(d, "compensation", d.item)))
	mux.Handle("POST "+region+"/decisions", inRegion(readDecision, share(d, "decide", d.decide)))
	mux.Handle("GET "+region+"/count", inRegion(query, share(d, "count", d.countItems)))
	mux.Handle("POST "+region+"/bulk-decisions", inRegion(readBulkDecision, share(d, "decide-all", d.decideAll)))
}

func inRegion[Q, A any](read func(*http.Request) (Q, error), ask func(context.Context, string, Q) (A, error)) http.Handler {
	return admin.Serve(func(r *http.Request) (none A, err error) {
		question, err := read(r)
		if err != nil {
			return none, err
		}
		return ask(r.Context(), r.PathValue("region"), question)
	})
}

func briefPage[T any](ctx context.Context, query string, list func(context.Context, compensation.Filter) (compensation.Page[T], error)) (listing[T], error) {
	filter, err := compensation.ParseFilter(query)
	if err != nil {
		return listing[T]{}, err
	}
	filter.Brief = true
	page, err := list(ctx, filter)
	return listing[T]{page, glossary{}}, err
}

func (d *Dashboard) conflicts(ctx context.Context, query string) (listing[compensation.Conflict], error) {
	page, err := briefPage(ctx, query, d.Queue.Conflicts)
	for _, conflict := range page.Items {
		page.Words.add(string(conflict.Rule))
	}
	return page, err
}

func (d *Dashboard) items(ctx context.Context, query string) (listing[compensation.Item], error) {
	page, err := briefPage(ctx, query, d.Queue.Items)
	for _, item := range page.Items {
		page.Words.add(string(item.Reason), item.WaitingFor, item.LaterVerdict)
	}
	return page, err
}

func (d *Dashboard) conflict(ctx context.Context, id string) (record[compensation.Conflict], error) {
	c, err := d.Queue.Conflict(ctx, id)
	fields := takeRows(&c.Pair)
	return record[compensation.Conflict]{Item: c, Fields: fields, Words: glossary{}.add(string(c.Rule))}, err
}

func (d *Dashboard) item(ctx context.Context, id string) (record[compensation.Detail], error) {
	detail, err := d.Queue.Item(ctx, id)
	r := record[compensation.Detail]{Fields: takeRows(&detail.Pair)}
	for i, evidence := range detail.Evidence {
		r.LateRows = append(r.LateRows, compare(nil, evidence.Row))
		detail.Evidence[i].Row = nil
	}
	r.Item, r.Words = detail, glossary{}.add(string(detail.Rule), string(detail.Reason), detail.WaitingFor, detail.LaterVerdict, "restored")
	return r, err
}

func takeRows(pair *compensation.Pair) []field {
	var winner, loser json.RawMessage
	loser, pair.Loser.Row = pair.Loser.Row, nil
	if pair.Winner != nil {
		winner, pair.Winner.Row = pair.Winner.Row, nil
	}
	return compare(winner, loser)
}

func readDecision(r *http.Request) (decision, error) {
	made, err := admin.ReadJSON[decision](r)
	if err != nil {
		return made, err
	}
	// Without it, a repeated or delayed call could decide a verdict that nobody saw.
	if made.JudgedAt.IsZero() {
		return made, problem.New(http.StatusBadRequest, "bad-request", "judged_at must be that of the item as it was shown")
	}
	made.Actor = admin.Actor(r, made.Actor)
	return made, nil
}

func (d *Dashboard) decide(ctx context.Context, made decision) (compensation.State, error) {
	detail, err := d.Queue.Decide(ctx, made.ID, made.Action, made.Decision)
	return detail.State, err
}
