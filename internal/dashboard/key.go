package dashboard

import (
	"context"
	"errors"
	"net/http"
	"net/url"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/keyhistory"
)

// maxSearches bounds the connections that key searches hold, in each region.
const maxSearches = 4

// keyPage answers "what happened to this request?".
type keyPage struct {
	KeyParts []string             `json:"key_parts"`
	Regions  []*keyhistory.Region `json:"regions"`
	Events   []event              `json:"events"`
	Words    glossary             `json:"words"`
}

func (d *Dashboard) searchKey(r *http.Request) (keyPage, error) {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return keyPage{}, problem.New(http.StatusBadRequest, "bad-request", "the query cannot be read: %v", err)
	}
	ctx, cancel := context.WithTimeout(r.Context(), callTimeout)
	defer cancel()
	select {
	case d.searches <- struct{}{}:
	case <-ctx.Done():
		return keyPage{}, problem.New(http.StatusServiceUnavailable, "busy", "%d searches are under way; try again", maxSearches)
	}
	h, err := d.Keys.Read(ctx, query["part"])
	<-d.searches
	if errors.Is(err, keytable.ErrBadKey) {
		return keyPage{}, problem.New(http.StatusBadRequest, "bad-key", "%v", err)
	} else if err != nil {
		return keyPage{}, err
	}
	page := keyPage{KeyParts: h.Key.Parts(), Regions: h.Regions, Words: glossary{}}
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
