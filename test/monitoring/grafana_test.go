package monitoring

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

type panel struct {
	GridPos struct{ Y int }
	Targets []struct{ Expr, LegendFormat string }
}

func grafanaPanels(t *testing.T) []panel {
	var dashboard struct{ Panels []panel }
	if err := json.Unmarshal([]byte(read(t, root+"deploy/grafana/dashboard.json")), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("the dashboard has no panels: %v", err)
	}
	return dashboard.Panels
}

// figures are numbers by the names that Grafana gives them.
type figures map[string]string

func (p prometheus) topRow(panels []panel) (figures, error) {
	shown := figures{}
	for _, panel := range panels {
		if panel.GridPos.Y != 0 {
			continue
		}
		for _, target := range panel.Targets {
			samples, err := p.query(target.Expr)
			if err != nil {
				return nil, err
			}
			for _, s := range samples {
				name := target.LegendFormat
				for label, value := range s.Metric {
					name = strings.ReplaceAll(name, "{{"+label+"}}", value)
				}
				shown[name] = s.number()
			}
		}
	}
	return shown, nil
}

func TestGrafanasTopRowFollowsACutAndItsDuplicates(t *testing.T) {
	upstream := requesttest.Serve(t, requesttest.NewApplication())
	m := meshtest.Start(t, meshtest.Options{Regions: 3, Configure: func(c *config.Config) {
		c.LagSLO = 0
		c.Gateway.Upstream, c.Gateway.Tenant, c.Gateway.TrustedProxy = upstream.URL, config.Tenant{Single: true}, true
		c.Gateway.Routes = []config.Route{{Match: "POST /vote", Mode: config.ModeEnforce, Consistency: config.ConsistencyQuorum}}
	}})
	server, panels := startPrometheus(t, []string{m.A.AgentURL(), m.B.AgentURL(), m.C.AgentURL()}), grafanaPanels(t)
	shows := func(what string, want figures) {
		t.Helper()
		wait.NoError(t, what, func() error {
			shown, err := server.topRow(panels)
			if maps.DeleteFunc(shown, func(name, _ string) bool { return want[name] == "" }); err == nil && !maps.Equal(shown, want) {
				return fmt.Errorf("the top row shows %v, want %v", shown, want)
			}
			return err
		})
	}
	shows("a healthy mesh", figures{
		"links past the SLO": "0", "regions without a leader": "0", "duplicate": "0", "held": "0",
		"regions without a majority": "0", "bids refused in 5 min": "0",
	})

	m.Isolate(m.A)
	shows("one region that is cut off", figures{"links past the SLO": "4", "regions without a majority": "1"})
	request, _ := http.NewRequest(http.MethodPost, m.A.GatewayURL()+"/vote", nil)
	request.Header.Set("Idempotency-Key", "refused")
	response, err := http.DefaultClient.Do(request)
	if err != nil || response.StatusCode != http.StatusServiceUnavailable {
		t.Fatalf("a bid without a majority gave %v, %v", response, err)
	}
	_ = response.Body.Close()
	wait.For(t, "the refused bid", func() bool {
		shown, err := server.topRow(panels)
		return err == nil && shown["bids refused in 5 min"] > "0"
	})

	for _, r := range []*meshtest.Region{m.A, m.B} {
		r.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) SELECT 't', 's', n, 'h' FROM generate_series(1, 20) n")
		r.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET state = 'completed', status_code = 201 WHERE scope = 's'")
	}
	m.Heal()
	shows("the healed mesh", figures{
		"links past the SLO": "0", "duplicate": "20", "payload_mismatch": "0", "held": "20", "queued": "0", "regions without a majority": "0",
	})

	m.B.Stop()
	m.C.Stop()
	shows("two lost regions", figures{"regions without a leader": "2", "duplicate": "20", "regions without a majority": "3"})
}
