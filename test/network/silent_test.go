package network

import (
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
)

func TestWithoutGossipCommandsShowTheMeshAndNameASilentRegion(t *testing.T) {
	m := meshtest.New(t, meshtest.Options{})
	closed, err := loopback.ReservePort()
	if err != nil {
		t.Fatal(err)
	}
	defer closed.Release()
	for _, r := range m.Regions {
		for name, entry := range r.Config.Regions {
			entry.Gossip = closed.Addr()
			r.Config.Regions[name] = entry
		}
	}
	m.Start()
	m.B.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('t', 's', 'k', 'h')")
	m.Converge()
	m.C.Stop()
	prints := func(args ...string) string {
		stdout, stderr, _ := m.A.TryCommand(args...)
		return stdout + stderr
	}
	requesttest.Contains(t, prints("verify"), "a and b agree", "c was not compared")
	requesttest.Contains(t, prints("doctor"), "mapping\nRegion c\n", m.A.Config.Regions["c"].Agent+" does not answer")
	requesttest.Contains(t, prints("keys", "show", "t", "s", "k"), "\nb ", "cannot be read: ask c for")
	m.A.Command("failover", "set", "--from", "c", "--to", "b", "--reason", "drill", "--yes")
	requesttest.Contains(t, m.B.Command("status"), "drill")
	requesttest.Contains(t, prints("region", "remove", "b", "--yes"), "Removed b from a", "c cannot be reached")
}
