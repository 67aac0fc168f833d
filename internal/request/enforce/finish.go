package enforce

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"slices"

	"golang.org/x/net/http/httpguts"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// Finish gives a key that was answered with 202 its final answer. region, if not
// empty, is where the request ran. It asks every peer first, since a provider's
// webhook can outrun replication. Giving the same answer again does nothing.
func (rt *Route) Finish(ctx context.Context, fields requestkey.Fields, region string, answer claim.Response) *problem.Problem {
	e := rt.engine
	key, refusal := rt.Keys.Build(ctx, fields)
	if refusal != nil {
		return refusal
	}
	if answer, refusal = e.storable(answer); refusal != nil {
		return refusal
	}
	complete, refusal := e.Router.Gather(ctx, key, e.Config.Peers())
	if refusal != nil {
		return refusal
	}
	writing, cancel := queryContext(ctx)
	defer cancel()
	switch err := e.rows(key).Finish(writing, key, region, len(e.Config.Peers()) == 0, answer); {
	case err == nil:
		return nil
	case errors.Is(err, claim.ErrRunning):
		return e.busy().refusal
	case errors.Is(err, claim.ErrAlreadyFinal):
		return errAlreadyFinal
	case errors.Is(err, claim.ErrAmbiguous):
		return problem.New(http.StatusConflict, CodeAmbiguous,
			"The answer does not say which run it is for, and this key may have run in more than one region. Name the region that answered 202, or set table.effect to something that the 202 and the final answer share.")
	case errors.Is(err, claim.ErrGone):
		return e.nothingToFinish(ctx, key, region, answer, complete)
	default:
		return e.failed(key, err).refusal
	}
}

var errAlreadyFinal = problem.New(http.StatusConflict, CodeAlreadyFinal, "This key already has another final answer.")

// nothingToFinish says why a key has no run that could take a final answer.
func (e *Engine) nothingToFinish(ctx context.Context, key keytable.Key, region string, answer claim.Response, allPeersAsked bool) *problem.Problem {
	var ranIn string
	row, err := e.read(ctx, key)
	if err == nil && row != nil {
		ranIn, err = e.origin(ctx, row)
	}
	if err != nil {
		return e.failed(key, err).refusal
	}
	switch phase := e.phase(row); {
	case phase.Vacant() || region != "" && ranIn != region:
		if !allPeersAsked {
			return errPeerUnreachable
		}
		return errUnknownKey
	case phase == claim.InDoubt:
		return problem.New(http.StatusConflict, CodeInDoubt, "This key was never answered with 202: its request's outcome is unknown.")
	case row.State != crdt.Failed: // It is running, or has only just answered.
		return e.busy().refusal
	case row.Response.Status == answer.Status && bytes.Equal(row.Response.Body, answer.Body):
		return nil
	}
	return errAlreadyFinal
}

// storable checks an answer that no handler wrote, and drops what is never stored.
func (e *Engine) storable(answer claim.Response) (claim.Response, *problem.Problem) {
	bad := func(format string, args ...any) (claim.Response, *problem.Problem) {
		return answer, problem.New(http.StatusBadRequest, "bad-answer", format, args...)
	}
	switch limit := e.Config.Requests.MaxResponse; {
	case answer.Status < 200 || answer.Status > 599 || answer.Status == http.StatusAccepted:
		return bad("A final answer needs a status from 200 to 599, other than 202.")
	case len(answer.Body) > int(limit):
		return bad("The answer's body is larger than requests.max_response, which is %v.", limit)
	}
	header := http.Header{}
	for name, values := range answer.Header {
		if !httpguts.ValidHeaderFieldName(name) || slices.ContainsFunc(values, func(v string) bool { return !httpguts.ValidHeaderFieldValue(v) }) {
			return bad("The answer's header %q has a character that HTTP does not allow.", name)
		}
		if name = http.CanonicalHeaderKey(name); e.stores(name) {
			header[name] = append(header[name], values...)
		}
	}
	return claim.Response{Status: answer.Status, Header: header, Body: append([]byte{}, answer.Body...)}, nil
}
