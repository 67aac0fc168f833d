package requests

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const finalBody = `{"id": "py_1", "done": true}`

// finish gives a run in region a its final answer as each door's users do, and returns the package's name for a refusal.
func (w *world) finish(t *testing.T, r *meshtest.Region, key string, status int) error {
	t.Helper()
	if w.door == middleware {
		err := w.doors[r].routes["pay"].FinishRun(t.Context(), "a", "acme", key, idempotency.Response{Status: status, Body: []byte(finalBody)})
		if known := errors.Unwrap(err); known != nil {
			return known
		}
		return err
	}
	call, err := http.NewRequest(http.MethodPost, r.AgentURL()+"/v1/keys/finish",
		strings.NewReader(fmt.Sprintf(`{"tenant": "acme", "scope": "pay", "key": %q, "region": "a", "status": %d, "json": %s}`, key, status, finalBody)))
	must(t, err)
	call.Header.Set("Authorization", "Bearer "+r.Config.AdminToken)
	a, err := requesttest.Send(call)
	must(t, err)
	refusal, known := map[string]error{
		"204": nil, "404 unknown-key": idempotency.ErrUnknownKey, "409 already-final": idempotency.ErrAlreadyFinal, "409 in-flight": idempotency.ErrInFlight,
	}[a.Summary()]
	if !known {
		return errors.New(a.Body)
	}
	return refusal
}

// awaitInSync waits until no door asks its peers about keys.
func (w *world) awaitInSync(t *testing.T) {
	probes := 0
	for _, r := range w.Regions {
		wait.Equal(t, r.Name+"'s routing", "in_sync", func() string {
			probes++
			return request{Key: fmt.Sprint("probe-", probes)}.To(t, r).Header.Get("Idemesh-Route")
		})
	}
}
