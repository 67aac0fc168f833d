package idempotency_test

import (
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.yaml.in/yaml/v4"

	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/config"
)

// openWith opens the examples' region under changed settings.
func openWith(t *testing.T, opts idempotency.Options, change func(*config.Config)) (*idempotency.Service, error) {
	t.Helper()
	cfg, err := config.Load(os.Getenv("IDEMESH_CONFIG"), "")
	if err != nil {
		t.Fatal(err)
	}
	change(cfg)
	text, err := yaml.Marshal(cfg)
	if err != nil {
		t.Fatal(err)
	}
	opts.ConfigFile, opts.Logger = filepath.Join(t.TempDir(), "idemesh.yaml"), slog.New(slog.DiscardHandler)
	if err := os.WriteFile(opts.ConfigFile, text, 0o600); err != nil {
		t.Fatal(err)
	}
	service, err := idempotency.Open(t.Context(), opts)
	if err == nil {
		t.Cleanup(service.Close)
	}
	return service, err
}

func TestMiddlewareTakesNoTenantThatNobodyVouchesFor(t *testing.T) {
	header, auth := config.Tenant{Header: "X-Tenant"}, config.Auth{URL: "http://127.0.0.1:3000/whoami"}
	own := idempotency.Options{Tenant: func(*http.Request) (string, error) { return "acme", nil }}
	for _, c := range []struct {
		file config.Gateway
		opts idempotency.Options
		want string
	}{
		{config.Gateway{Tenant: header}, idempotency.Options{}, "set Options.Tenant"},
		{config.Gateway{Tenant: header, Auth: auth, TrustedProxy: true}, idempotency.Options{}, "set Options.Tenant"},
		{config.Gateway{Tenant: config.Tenant{Single: true}, Auth: auth}, idempotency.Options{}, "set Options.Tenant"},
		{config.Gateway{Tenant: config.Tenant{Single: true}}, idempotency.Options{}, "Options.SingleTenant"},
		{config.Gateway{Tenant: config.Tenant{Single: true}, TrustedProxy: true}, idempotency.Options{}, ""},
		{config.Gateway{}, idempotency.Options{TenantHeader: "Authorization"}, "{credential: Authorization}"},
		{config.Gateway{Tenant: header, TrustedProxy: true}, idempotency.Options{}, ""},
		{config.Gateway{Tenant: header, Auth: auth}, own, ""},
	} {
		_, err := openWith(t, c.opts, func(cfg *config.Config) { cfg.Gateway = c.file })
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v, want %q", c.file, err, c.want)
		}
	}
}

func TestScopeHasOneConsistency(t *testing.T) {
	service, err := openWith(t, idempotency.Options{SingleTenant: true}, func(cfg *config.Config) {
		cfg.Gateway = config.Gateway{Upstream: "http://127.0.0.1:3000", Tenant: config.Tenant{Single: true}, TrustedProxy: true, Routes: []config.Route{
			{Match: "POST /wire", Scope: "wire", Mode: config.ModeEnforce, Consistency: config.ConsistencyQuorum},
		}}
	})
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		scope           string
		quorum, refused bool
	}{
		{"pay", true, false}, {"pay", true, false}, {"pay", false, true},
		{"ship", false, false}, {"ship", true, true},
		{"wire", false, true}, {"wire", true, false},
	} {
		if _, err := service.Route(idempotency.RouteOptions{Scope: c.scope, Quorum: c.quorum}); (err != nil) != c.refused {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}
