package idempotency_test

import (
	"context"
	"errors"
	"log"
	"os"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// TestMain gives the examples a region with a running agent, through the environment.
func TestMain(m *testing.M) {
	ctx := context.Background()
	mesh, err := localmesh.New(ctx, localmesh.Options{Regions: []string{"us-east"}, DDL: "CREATE TABLE ledger (note text, cents bigint)"})
	if err != nil {
		log.Fatal(err)
	}
	region := mesh.Regions[0]
	file, err := region.ConfigFile()
	err = errors.Join(err, mesh.Start(ctx),
		os.Setenv("IDEMESH_CONFIG", file), os.Unsetenv("IDEMESH_REGION"), os.Setenv("DATABASE_URL", region.DB.URL(pgserver.App)))
	status := 1
	if err == nil {
		status = m.Run()
	}
	if err := errors.Join(err, mesh.Close()); err != nil {
		log.Fatal(err)
	}
	os.Exit(status)
}
