package dashboard

import (
	"context"
	"net/http"
	"time"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/compensation"
)

type counted struct {
	compensation.Count
	Words glossary `json:"words"`
}

func (d *Dashboard) countItems(ctx context.Context, query string) (counted, error) {
	action, filter, err := compensation.ParseCount(query)
	if err != nil {
		return counted{}, err
	}
	c := counted{Words: glossary{}}
	c.Count, err = d.Queue.Count(ctx, action, filter)
	for _, group := range c.Groups {
		c.Words.add(group.Reason)
	}
	return c, err
}

// progress is part of a bulk decision. The page repeats the call while there is more.
type progress struct {
	// Decided counts those of all calls so far.
	Decided int64 `json:"decided"`
	More    bool  `json:"more"`
}

func readBulkDecision(r *http.Request) (compensation.BulkDecision, error) {
	made, err := admin.ReadJSON[compensation.BulkDecision](r)
	made.Actor = admin.Actor(r, made.Actor)
	return made, err
}

func (d *Dashboard) decideAll(ctx context.Context, made compensation.BulkDecision) (progress, error) {
	result, err := d.Queue.DecideAll(ctx, made, time.Now().Add(databaseTimeout/4))
	return progress{result.DecidedInAll, result.Unfinished}, err
}
