package agent_test

import (
	"context"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/idemesh/idemesh/internal/agent"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// A reload of the leader hands over to a standby that has yet to get the new file. Every compensation would wait for the region for good.
func TestAStandbyDoesNotBringBackARemovedRegion(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	m.Converge()
	cfg, local := *m.A.Config, m.A.Config.Local()
	cfg.Listen.Agent, cfg.Regions, local.Gossip = "127.0.0.1:0", maps.Clone(cfg.Regions), ""
	cfg.Regions[cfg.Region] = local
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	awaitLog := func(line string) {
		wait.For(t, "the standby to log "+line, func() bool {
			text, _ := os.ReadFile(log.Name())
			return strings.Contains(string(text), line)
		})
	}
	ctx, stop := context.WithCancel(t.Context())
	var standby sync.WaitGroup
	defer standby.Wait()
	defer stop()
	standby.Go(func() {
		if err := agent.Run(ctx, agent.Options{Config: &cfg, Logger: slog.New(slog.NewTextHandler(log, nil))}); err != nil {
			t.Error(err)
		}
	})
	awaitLog("standing by")

	m.A.Command("region", "remove", m.B.Name, "--yes")
	m.Stop()
	awaitLog("msg=replicating")
	requesttest.Equal(t, "the peers", pgtest.Value[int](m.A.DB, "SELECT count(*) FROM idemesh.peers"), 0)
}
