package forward

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// ErrDatabaseUnavailable refuses a request whose key needs the database.
var ErrDatabaseUnavailable = problem.New(http.StatusServiceUnavailable, "database-unavailable",
	"The key cannot be checked. Nothing ran. Retry with the same key.").RetryAfter(time.Second)

// KeyReader returns the reader of spec's requests for a table that the store was opened with.
func KeyReader(spec requestkey.Spec, st *ledger.Store) (*requestkey.Reader, error) {
	spec.TTL = cmp.Or(spec.TTL, st.Table(spec.Table).Mapping.TTL, config.DefaultTTL)
	return requestkey.NewReader(spec, st.Table(spec.Table).Mapping.Key, func(ctx context.Context, parts []string) (keytable.Key, error) {
		key, err := st.CanonicalKey(ctx, spec.Table, parts)
		switch {
		case errors.Is(err, keytable.ErrBadKey):
			return "", problem.New(http.StatusBadRequest, "bad-key", "The key or tenant is not valid here: %v.", err)
		case err != nil:
			return "", ErrDatabaseUnavailable
		}
		return key, nil
	})
}

const schemeCall = "key-scheme"

// AskScheme returns how a region's running agent turns requests into keys.
func AskScheme(ctx context.Context, node *peer.Node, region string) (requestkey.Scheme, error) {
	return peer.Call[requestkey.Scheme](ctx, node, region, schemeCall, struct{}{})
}

// AnswerScheme makes a node answer AskScheme.
func AnswerScheme(node *peer.Node, current func() *requestkey.Scheme) {
	peer.Handle(node, schemeCall, func(context.Context, string, struct{}) (*requestkey.Scheme, error) { return current(), nil })
}
