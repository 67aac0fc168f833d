package compensation

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/problem"
)

// Mount adds the admin API's routes. The caller guards the mux.
func (q *Queue) Mount(mux *http.ServeMux) {
	mux.Handle("GET /v1/conflicts", servePage(q.Conflicts))
	mux.Handle("GET /v1/conflicts/export", serveExport(q.Conflicts))
	mux.Handle("GET /v1/conflicts/{id}", admin.Serve(func(r *http.Request) (Conflict, error) { return q.Conflict(r.Context(), r.PathValue("id")) }))
	mux.Handle("GET /v1/compensations", servePage(q.Items))
	mux.Handle("GET /v1/compensations/export", serveExport(q.Items))
	mux.Handle("GET /v1/compensations/{id}", admin.Serve(func(r *http.Request) (Detail, error) { return q.Item(r.Context(), r.PathValue("id")) }))
	mux.Handle("POST /v1/compensations/{id}/{action}", admin.Serve(q.decideRequest))
	mux.Handle("GET /v1/compensations/count", admin.Serve(q.countRequest))
	mux.Handle("POST /v1/compensations/decide", admin.Serve(q.decideAllRequest))
}

func (q *Queue) countRequest(r *http.Request) (Count, error) {
	action, filter, err := ParseCount(r.URL.RawQuery)
	if err != nil {
		return Count{}, err
	}
	return q.Count(r.Context(), action, filter)
}

func (q *Queue) decideAllRequest(r *http.Request) (BulkResult, error) {
	decision, err := admin.ReadJSON[BulkDecision](r)
	if err != nil {
		return BulkResult{}, err
	}
	decision.Actor = admin.Actor(r, decision.Actor)
	return q.DecideAll(r.Context(), decision, time.Time{})
}

func (q *Queue) decideRequest(r *http.Request) (Detail, error) {
	decision, err := admin.ReadJSON[Decision](r)
	if err != nil {
		return Detail{}, err
	}
	decision.Actor = admin.Actor(r, decision.Actor)
	return q.Decide(r.Context(), r.PathValue("id"), Action(r.PathValue("action")), decision)
}

func servePage[T any](list func(context.Context, Filter) (Page[T], error)) http.HandlerFunc {
	return admin.Serve(func(r *http.Request) (Page[T], error) {
		filter, err := ParseFilter(r.URL.RawQuery)
		if err != nil {
			return Page[T]{}, err
		}
		return list(r.Context(), filter)
	})
}

func serveExport[T any](list func(context.Context, Filter) (Page[T], error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		filter, err := ParseFilter(r.URL.RawQuery)
		if err != nil {
			problem.Write(w, problem.From(err))
			return
		}
		w.Header().Set("Content-Type", "application/jsonl")
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		lines, begun := json.NewEncoder(w), false
		for item, err := range All(r.Context(), list, filter) {
			if err != nil && !begun {
				problem.Write(w, problem.From(err))
				return
			}
			begun = true
			if err != nil || lines.Encode(item) != nil {
				// Half an export must not pass for a whole one.
				panic(http.ErrAbortHandler)
			}
		}
	}
}

// ParseFilter reads a listing's query string. It refuses what it does not
// know, since a misspelt filter would otherwise match everything.
func ParseFilter(query string) (f Filter, err error) {
	values, err := url.ParseQuery(query)
	if err != nil {
		return f, badRequest("the query cannot be read: %v", err)
	}
	for name, given := range values {
		if len(given) > 1 {
			return f, badRequest("%.40q is given twice", name)
		}
		if err := f.set(name, given[0]); err != nil {
			return f, err
		}
	}
	return f, nil
}

// ParseCount reads the query string of a count: an action and a filter.
func ParseCount(query string) (Action, Filter, error) {
	values, err := url.ParseQuery(query)
	if err != nil {
		return "", Filter{}, badRequest("the query cannot be read: %v", err)
	}
	// Whoever asks for a page must not be given a selection of everything.
	if values.Has("limit") || values.Has("cursor") {
		return "", Filter{}, badRequest("a count covers all that match, and takes no limit or cursor")
	}
	action := Action(strings.Join(values["action"], ","))
	values.Del("action")
	f, err := ParseFilter(values.Encode())
	return action, f, err
}

func (f *Filter) set(name, value string) (err error) {
	switch name {
	case "table":
		f.Table = value
	case "key":
		f.Key = value
	case "kind":
		f.Kind = value
	case "state":
		f.State = State(value)
	case "reason":
		f.Reason = value
	case "cursor":
		f.Cursor = value
	case "since":
		f.Since, err = ParseTime(name, value, time.Now())
	case "until":
		f.Until, err = ParseTime(name, value, time.Now())
	case "limit":
		if f.Limit, err = strconv.Atoi(value); err != nil {
			return badRequest("limit must be a number from 1 to %d", maxLimit)
		}
	case "brief":
		if f.Brief, err = strconv.ParseBool(value); err != nil {
			return badRequest("brief must be true or false")
		}
	default:
		return badRequest("%.40q is no filter; use table, key, kind, state, reason, since, until, cursor, limit or brief", name)
	}
	return err
}
