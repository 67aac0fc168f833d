package dashboard

import (
	"context"
	"net/http"
	"sync"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
)

// maxWaitingShown is how many of a region's waiting keys the page lists.
const maxWaitingShown = 100

// waitingKeys is one region's keys that wait for a person.
type waitingKeys struct {
	Region string `json:"region"`
	// Error says why the region's list is missing.
	Error string `json:"error,omitempty"`
	// Keys are the oldest of Total.
	Keys  []quorum.WaitingKey `json:"keys"`
	Total int                 `json:"total"`
	Words glossary            `json:"words"`
}

func (d *Dashboard) mountWaiting(mux *http.ServeMux) {
	ask := share(d, "waiting", d.waiting)
	mux.Handle("GET /dashboard/api/waiting", admin.Serve(func(r *http.Request) ([]waitingKeys, error) {
		lists := make([]waitingKeys, len(d.regions))
		var asking sync.WaitGroup
		for i, region := range d.regions {
			asking.Go(func() {
				var err error
				if lists[i], err = ask(r.Context(), region, struct{}{}); err != nil {
					lists[i] = waitingKeys{Region: region, Error: err.Error()}
				}
			})
		}
		asking.Wait()
		return lists, nil
	}))
}

func (d *Dashboard) waiting(ctx context.Context, _ struct{}) (waitingKeys, error) {
	keys, err := quorum.Waiting(ctx, d.Pool)
	list := waitingKeys{Region: d.Config.Region, Keys: keys[:min(len(keys), maxWaitingShown)], Total: len(keys), Words: glossary{}}
	for _, key := range list.Keys {
		list.Words.add(key.Reason)
	}
	return list, err
}
