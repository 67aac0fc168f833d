package dashboard

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/keyhistory"
)

const (
	// maxSearches bounds the connections that this agent's searches hold, in each region.
	maxSearches = 2
	searchFor   = 2 * time.Second
)

// keyPage answers "what happened to this request?".
type keyPage struct {
	Table    string               `json:"table"`
	KeyParts []string             `json:"key_parts"`
	Answer   keyhistory.Answer    `json:"answer"`
	Regions  []*keyhistory.Region `json:"regions"`
	Events   []event              `json:"events"`
	Words    glossary             `json:"words"`
}

// withQuery bounds a question about keys in time, and blames a bad key on the caller.
func withQuery[A any](answer func(context.Context, url.Values) (A, error)) func(*http.Request) (A, error) {
	return func(r *http.Request) (a A, err error) {
		query, err := url.ParseQuery(r.URL.RawQuery)
		if err != nil {
			return a, problem.New(http.StatusBadRequest, "bad-request", "the query cannot be read: %v", err)
		}
		if table := query.Get("table"); table != "" && config.CheckLabel(table) != nil {
			return a, problem.New(http.StatusBadRequest, "bad-request", "table: %v", config.CheckLabel(table))
		}
		ctx, cancel := context.WithTimeout(r.Context(), callTimeout)
		defer cancel()
		if a, err = answer(ctx, query); errors.Is(err, keytable.ErrBadKey) || errors.Is(err, ledger.ErrNoTable) {
			err = problem.New(http.StatusBadRequest, "bad-key", "%v", err)
		}
		return a, err
	}
}

func (d *Dashboard) findKeys(ctx context.Context, query url.Values) (*keyhistory.Found, error) {
	select {
	case d.searches <- struct{}{}:
		defer func() { <-d.searches }()
	case <-time.After(searchFor):
		return nil, problem.New(http.StatusServiceUnavailable, "busy", "%d searches are under way; try again", maxSearches)
	}
	return d.Keys.Find(ctx, keyhistory.Search{Table: query.Get("table"), Words: strings.Fields(query.Get("text")), For: searchFor})
}

func (d *Dashboard) readKey(ctx context.Context, query url.Values) (keyPage, error) {
	h, err := d.Keys.Read(ctx, d.Config.Label(query.Get("table")), query["part"])
	if err != nil {
		return keyPage{}, err
	}
	page := keyPage{Table: h.Table, KeyParts: h.Key.Parts(), Answer: h.Answer, Regions: h.Regions, Words: glossary{}}
	for _, region := range h.Regions {
		for i, e := range region.Executions {
			// The row is as the table holds it, with the response and any secret in that.
			region.Executions[i].Row = nil
			page.Words.add(e.Doubt)
		}
		for _, item := range region.Items {
			page.Words.add(item.Reason)
		}
	}
	page.Events = timeLine(h.Regions)
	return page, nil
}
