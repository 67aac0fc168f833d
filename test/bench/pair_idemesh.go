package main

import (
	"context"
	"errors"
	"os"
	"strings"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
)

// wiring says whether agents reach their peers through this process's proxies, which cost time.
type wiring bool

const direct, proxied wiring = false, true

func (b *bench) newMesh(ctx context.Context, regions int, ddl string, through wiring, configure func(*config.Config)) (*localmesh.Mesh, error) {
	m, err := localmesh.New(ctx, localmesh.Options{
		Regions: strings.Split("abcde", "")[:regions], Postgres: server, DDL: ddl, Binary: b.binary, Configure: configure,
	})
	if err != nil || through == proxied {
		return m, err
	}
	for _, path := range m.Paths() {
		peer := path.From.Config.Regions[path.To.Name]
		peer.Agent = path.To.AgentURL()
		path.From.Config.Regions[path.To.Name] = peer
	}
	return m, nil
}

// meshPair is two regions. Unlike the other contenders it replicates both ways.
type meshPair struct {
	pair
	mesh     *localmesh.Mesh
	from, to *localmesh.Region
}

func (b *bench) newMeshPair(ctx context.Context, through wiring) (*meshPair, error) {
	m, err := b.newMesh(ctx, 2, tableDDL, through, nil)
	if err != nil {
		return nil, err
	}
	from, to := m.Regions[0], m.Regions[1]
	return &meshPair{mesh: m, from: from, to: to, pair: pair{
		source: from.DB, target: to.DB,
		prepare: func(ctx context.Context) error {
			if err := errors.Join(from.Migrate(ctx), to.Migrate(ctx), from.Start(ctx)); err != nil {
				return err
			}
			return await(ctx, from.DB, "EXISTS (SELECT FROM idemesh.tables WHERE scan = 'done' AND shape <> '')")
		},
		begin:  func(context.Context) error { return to.Launch() },
		copied: "EXISTS (SELECT FROM idemesh.peers WHERE caught_up_at IS NOT NULL AND resync IS NULL)",
		pause:  func(context.Context) error { return to.Stop() },
		resume: func(context.Context) error { return to.Launch() },
		close:  m.Close,
		agents: func() []*os.Process { return []*os.Process{from.Process(), to.Process()} },
	}}, nil
}
