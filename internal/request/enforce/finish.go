package enforce

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"slices"

	"golang.org/x/net/http/httpguts"

	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// Finish gives a key that was answered with 202 its final answer. It asks every
// peer first, since a provider's webhook can outrun replication. Giving the same
// answer again does nothing.
func (rt *Route) Finish(ctx context.Context, fields requestkey.Fields, answer claim.Response) *problem.Problem {
	key, refusal := rt.Keys.Build(ctx, fields)
	if refusal != nil {
		return refusal
	}
	if answer, refusal = rt.engine.storable(answer); refusal != nil {
		return refusal
	}
	for range maxRaces {
		row, refusal := rt.engine.find(ctx, key, rt.engine.Config.Peers())
		if refusal != nil {
			return refusal
		}
		switch phase, stored := rt.engine.phase(row), row.Response; {
		case phase == claim.Running:
			return rt.engine.busy().refusal
		case phase == claim.InDoubt:
			return problem.New(http.StatusConflict, CodeInDoubt, "This key was never answered with 202: its request's outcome is unknown.")
		case stored.Status == answer.Status && bytes.Equal(stored.Body, answer.Body):
			return nil
		case stored.Status != http.StatusAccepted:
			return problem.New(http.StatusConflict, CodeAlreadyFinal, "This key already has another final answer, with status %d.", stored.Status)
		}
		writing, cancel := queryContext(ctx)
		err := rt.engine.rows.Finish(writing, row.Execution, answer)
		cancel()
		switch {
		case err == nil:
			return nil
		case errors.Is(err, claim.ErrRefused):
			return problem.New(http.StatusConflict, CodeInDoubt, "The answer was attached to an in_doubt item and not stored: %v. Decide that item, or finish the key in another region.", err)
		case !errors.Is(err, claim.ErrGone):
			return rt.engine.failed(key, err).refusal
		}
	}
	return rt.engine.busy().refusal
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
		if name = http.CanonicalHeaderKey(name); !slices.Contains(unstored, name) {
			header[name] = append(header[name], values...)
		}
	}
	return claim.Response{Status: answer.Status, Header: header, Body: append([]byte{}, answer.Body...)}, nil
}
