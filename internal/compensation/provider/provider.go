// Package provider asks the user's endpoint which effects exist, and refuses any answer that is not whole and sound.
package provider

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/compensation/hook"
	"github.com/idemesh/idemesh/internal/config"
)

// The limits of an answer.
const (
	timeout         = 15 * time.Second
	maxAnswer       = 8 << 20
	maxEffectsOfKey = 1000
	maxCursor       = 4096
	// maxAhead is how far the provider's clock may be ahead. A key would otherwise wait until a wrong time.
	maxAhead = time.Minute
)

// Concurrency is how many calls an agent makes at once.
const Concurrency = 4

// Effect is one that the provider lists.
type Effect struct {
	ID       string           `json:"id"`
	State    crdt.EffectState `json:"state"`
	Created  time.Time        `json:"created"`
	Amount   *int64           `json:"amount,omitempty"`
	Currency string           `json:"currency,omitempty"`
}

// Plain is the effect as the rules take it.
func (e Effect) Plain() crdt.Effect {
	return crdt.Effect{ID: e.ID, State: e.State, Created: e.Created.UnixMicro(), Amount: e.Amount, Currency: e.Currency}
}

// Listed is an effect with its key, as {column: value}.
type Listed struct {
	Effect
	Key map[string]json.RawMessage `json:"key"`
}

// Execution is a run of the key that is asked about.
type Execution struct {
	Region string          `json:"region"`
	Row    json.RawMessage `json:"row"`
}

// Page is one answer. Next is empty after the last.
type Page struct {
	Effects []Listed `json:"effects"`
	Next    string   `json:"next"`
}

// Refusal is an answer with a status other than 2xx.
type Refusal struct{ hook.Answer }

func (r Refusal) Error() string { return "the provider answered " + r.String() }

// Client is safe for concurrent use.
type Client struct{ endpoint *hook.Endpoint }

// New returns a client, which must be closed.
func New(settings config.Provider) (*Client, error) {
	keys, err := settings.Keys()
	if err != nil {
		return nil, err
	}
	endpoint, err := hook.New(settings.URL, keys, timeout, Concurrency)
	return &Client{endpoint}, err
}

// Close drops the idle connections.
func (c *Client) Close() { c.endpoint.Close() }

// question is the data of both calls.
type question struct {
	Table      string          `json:"table"`
	Key        json.RawMessage `json:"key,omitempty"`
	From       time.Time       `json:"from"`
	To         time.Time       `json:"to,omitzero"`
	Cursor     string          `json:"cursor,omitempty"`
	Executions []Execution     `json:"executions,omitzero"`
}

// ForKey returns a key's effects since a time, each once.
func (c *Client) ForKey(ctx context.Context, table string, key json.RawMessage, from time.Time, executions []Execution) ([]Effect, error) {
	page, err := c.ask(ctx, "effects.for_key", question{Table: table, Key: key, From: from.UTC(), Executions: append([]Execution{}, executions...)})
	switch {
	case err != nil:
		return nil, err
	case page.Next != "" || len(page.Effects) > maxEffectsOfKey:
		return nil, fmt.Errorf("the provider must list a key's effects in one answer, and at most %d", maxEffectsOfKey)
	}
	effects := []Effect{}
	for _, listed := range page.Effects {
		at := slices.IndexFunc(effects, func(e Effect) bool { return e.ID == listed.ID })
		if at < 0 {
			effects = append(effects, listed.Effect)
		} else if !reflect.DeepEqual(effects[at].Plain(), listed.Plain()) {
			return nil, errors.New("the provider lists one effect twice, with different values")
		}
	}
	return effects, nil
}

// Between returns a page of the effects that were created from one time until before another.
func (c *Client) Between(ctx context.Context, table string, from, to time.Time, cursor string) (Page, error) {
	return c.ask(ctx, "effects.between", question{Table: table, From: from.UTC(), To: to.UTC(), Cursor: cursor})
}

func (c *Client) ask(ctx context.Context, kind string, q question) (page Page, err error) {
	answer, err := hook.Post(ctx, c.endpoint, rand.Text(), hook.Event[question]{Type: kind, Timestamp: time.Now().UTC(), Data: q}, maxAnswer)
	switch {
	case err != nil:
		return page, fmt.Errorf("ask the provider: %w", err)
	case answer.Status/100 != 2:
		return page, Refusal{answer}
	case answer.Cut != nil:
		return page, fmt.Errorf("ask the provider: %w", answer.Cut)
	// The decoder's own error can quote the answer.
	case json.Unmarshal(answer.Body, &page) != nil || page.Effects == nil:
		return Page{}, errors.New(`the provider must answer {"effects": [...]}, with each id a string, each created in RFC 3339, each amount a whole number, and next a string or null`)
	case len(page.Next) > maxCursor:
		return Page{}, fmt.Errorf("the provider's cursor is longer than %d bytes", maxCursor)
	}
	for i, e := range page.Effects {
		if err := e.check(); err != nil {
			return Page{}, fmt.Errorf("effect %d of the provider's answer %w", i+1, err)
		}
	}
	return page, nil
}

func (e Effect) check() error {
	switch {
	case !hook.IsName(e.ID):
		return errors.New("needs an id of 1 to 255 printable ASCII characters")
	case !slices.Contains([]crdt.EffectState{crdt.EffectPending, crdt.EffectSucceeded, crdt.EffectFailed, crdt.EffectUndone}, e.State):
		return errors.New("needs the state pending, succeeded, failed or undone")
	case e.Created.Unix() <= 0:
		return errors.New("needs the time at which it was created")
	case time.Until(e.Created) > maxAhead:
		return errors.New("was created in the future; check its unit and time zone")
	case e.Currency != "" && !hook.IsName(e.Currency), e.Amount != nil && *e.Amount < 0:
		return errors.New("has a negative amount, or a currency that is not printable ASCII")
	}
	return nil
}
