package settle_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/compensation/provider"
)

const secret = "whsec_dGhlIGJhbmsgYW5kIHRoZSBhZ2VudCBzaGFyZSB0aGlzIG9uZQ=="

type wholeKey struct {
	Tenant string `json:"tenant_id"`
	Scope  string `json:"scope"`
	Key    string `json:"key"`
}

type charge struct {
	provider.Effect
	Key   wholeKey `json:"key"`
	table string
}

// call is a question or a webhook.
type call struct {
	Type string
	Data struct {
		ID, Region, Table, Reason, Cursor string
		Key                               wholeKey
		From, To                          time.Time
		Effect                            *provider.Effect
	}
	body string
	at   time.Time
}

const (
	forKey  = "effects.for_key"
	between = "effects.between"
	undo    = "undo"
	// pageSize is small, so that a few charges take several pages.
	pageSize = 2
)

func (c call) kind() string {
	if c.Type == forKey || c.Type == between {
		return c.Type
	}
	return undo
}

// handler takes the bank's place for one call, unless it returns false.
type handler func(http.ResponseWriter, call) bool

// bank is a provider and the receiver that refunds there.
type bank struct {
	url      string
	mu       sync.Mutex
	charges  []charge
	calls    []call
	handlers map[[2]string]handler
}

func newBank(t *testing.T) *bank {
	verifier, err := standardwebhooks.NewWebhook(secret)
	must(t, err)
	b := &bank{handlers: map[[2]string]handler{}}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err != nil {
			return // The agent has stopped.
		}
		c := call{body: string(body), at: time.Now()}
		if err := verifier.Verify(body, r.Header); err != nil || json.Unmarshal(body, &c) != nil {
			t.Errorf("the call %s is not sound: %v", body, err)
		}
		b.mu.Lock()
		b.calls = append(b.calls, c)
		instead := b.handlers[[2]string{c.kind(), c.Data.Key.Key}]
		b.mu.Unlock()
		if instead == nil || !instead(w, c) {
			b.answer(w, c)
		}
	}))
	t.Cleanup(server.Close)
	b.url = server.URL
	return b
}

func (b *bank) answer(w http.ResponseWriter, c call) {
	if c.kind() == undo {
		if e := c.Data.Effect; e != nil {
			b.edit(e.ID, func(e *provider.Effect) { e.State = crdt.EffectUndone })
			reply(w, map[string]string{"undo_id": "re-" + e.ID})
		}
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	page := struct {
		Effects []charge `json:"effects"`
		Next    *string  `json:"next"`
	}{Effects: []charge{}}
	for _, e := range b.charges {
		if e.table == c.Data.Table && !e.Created.Before(c.Data.From) && (c.Type == forKey && e.Key == c.Data.Key || c.Type == between && e.Created.Before(c.Data.To)) {
			page.Effects = append(page.Effects, e)
		}
	}
	if c.Type == between {
		skip, _ := strconv.Atoi(c.Data.Cursor)
		if page.Effects = page.Effects[skip:]; len(page.Effects) > pageSize {
			page.Effects, page.Next = page.Effects[:pageSize], new(fmt.Sprint(skip+pageSize))
		}
	}
	reply(w, page)
}

func reply[T any](w http.ResponseWriter, answer T) { _ = json.NewEncoder(w).Encode(answer) }

// on replaces the answers of one kind for a key. A nil handler ends that.
func (b *bank) on(kind, key string, instead handler) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.handlers[[2]string{kind, key}] = instead
}

func status(code int) handler {
	return func(w http.ResponseWriter, _ call) bool {
		w.WriteHeader(code)
		return true
	}
}

func text(body string) handler {
	return func(w http.ResponseWriter, _ call) bool {
		_, _ = io.WriteString(w, body)
		return true
	}
}

func (b *bank) charge(key, id string, created time.Time) { b.chargeIn("default", key, id, created) }

func (b *bank) chargeIn(table, key, id string, created time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.charges = append(b.charges, charge{
		provider.Effect{ID: id, State: crdt.EffectSucceeded, Created: created, Amount: new(int64(500)), Currency: "usd"}, wholeKey{"shop", "pay", key}, table,
	})
}

func (b *bank) edit(id string, change func(*provider.Effect)) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for i := range b.charges {
		if b.charges[i].ID == id {
			change(&b.charges[i].Effect)
		}
	}
}

func (b *bank) set(id string, state crdt.EffectState) {
	b.edit(id, func(e *provider.Effect) { e.State = state })
}

// about returns a key's calls of some kinds, in order.
func (b *bank) about(key string, kinds ...string) []call {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(b.calls), func(c call) bool { return c.Data.Key.Key != key || !slices.Contains(kinds, c.kind()) })
}
