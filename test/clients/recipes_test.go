package clients

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
)

// follow starts a gateway from a recipe's block, in front of an application that knows alice and bob.
func follow(t *testing.T, heading string) (gateway requesttest.Door, application string) {
	t.Parallel()
	var runs atomic.Int32
	app := requesttest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch user, _, _ := strings.Cut(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "), "-"); {
		case user == "overloaded":
			w.WriteHeader(http.StatusServiceUnavailable)
		case user != "alice" && user != "bob":
			w.WriteHeader(http.StatusUnauthorized)
		case r.URL.Path == "/whoami":
			w.Header().Set("X-Tenant-ID", user)
		default:
			fmt.Fprint(w, user, " ", runs.Add(1))
		}
	}))
	file := filepath.Join(t.TempDir(), "idemesh.yaml")
	head := "secret: " + strings.Repeat("s", 32) + "\nregions: {a: {database: 'postgres://127.0.0.1/unused'}}\n"
	must(t, os.WriteFile(file, []byte(head+strings.ReplaceAll(block(t, heading, "yaml"), "http://127.0.0.1:3000", app.URL)), 0o600))
	recipe, err := config.Load(file, "a")
	must(t, err)
	return requesttest.Start(t, 1, func(c *config.Config) { c.Gateway = recipe.Gateway })[0], app.URL
}

// pay always sends the same key, and claims to be alice.
func pay(t *testing.T, door requesttest.Door, token, want string) string {
	t.Helper()
	return request{Path: "/payments", Key: "k", Body: "{}", Header: http.Header{"Authorization": {"Bearer " + token}, "X-Tenant-Id": {"alice"}}}.Expect(t, door, want).Body
}

func expectEachUserGetsTheirOwn(t *testing.T, door requesttest.Door) {
	requesttest.Equal(t, "alice's answer", pay(t, door, "alice-1", "200"), "alice 1")
	requesttest.Equal(t, "her answer with a renewed token", pay(t, door, "alice-2", "200 replayed"), "alice 1")
	pay(t, door, "stranger", "401")
	requesttest.Equal(t, "bob's answer", pay(t, door, "bob-1", "200"), "bob 2")
}

func TestRecipeForBearerTokens(t *testing.T) {
	gateway, _ := follow(t, "An API with bearer tokens")
	expectEachUserGetsTheirOwn(t, gateway)
}

func TestRecipeForAPIKeys(t *testing.T) {
	gateway, _ := follow(t, "An API with API keys")
	pay(t, gateway, "alice-1", "200")
	requesttest.Equal(t, "the replay", pay(t, gateway, "alice-1", "200 replayed"), "alice 1")
	pay(t, gateway, "stranger", "401")
	pay(t, gateway, "stranger", "401")
	requesttest.Equal(t, "bob's answer", pay(t, gateway, "bob-1", "200"), "bob 2")
}

func TestRecipeForWebhooks(t *testing.T) {
	gateway, _ := follow(t, "A webhook receiver")
	for _, delivery := range []struct{ signer, body, want string }{
		{"forger", `{"id": "evt_1", "forged": true}`, "401"},
		{"overloaded", `{"id": "evt_1"}`, "503"},
		{"alice", `{"id": "evt_1"}`, "200"},
		{"alice", `{"id": "evt_1"}`, "200 replayed"},
		{"alice", `{"id": "evt_1", "attempt": 3}`, "422 key-reused"},
		{"alice", `{"id": "evt_2"}`, "200"},
		{"alice", `{}`, "400 missing-key"},
	} {
		request{Path: "/webhooks", Body: delivery.body, Header: http.Header{"Authorization": {delivery.signer}}}.Expect(t, gateway, delivery.want)
	}
}

func TestRecipeForNginx(t *testing.T) {
	const heading = "nginx in front"
	gateway, application := follow(t, heading)
	address := freeAddress(t)
	startNginx(t, address, strings.NewReplacer("127.0.0.1:8000", address, "http://127.0.0.1:8080", gateway.GatewayURL(), "http://127.0.0.1:3000", application).Replace(block(t, heading, "nginx")))
	expectEachUserGetsTheirOwn(t, requesttest.URL("http://"+address))
}
