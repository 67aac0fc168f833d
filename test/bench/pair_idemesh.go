package main

import (
	"context"
	"errors"
	"strings"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/test/release"
)

// wiring says whether agents reach their peers through this process's proxies, which cost time.
type wiring bool

const direct, proxied wiring = false, true

func (c contender) newMesh(ctx context.Context, regions int, ddl string, through wiring, configure func(*config.Config)) (*localmesh.Mesh, error) {
	m, err := localmesh.New(ctx, localmesh.Options{Regions: strings.Split("abcde", "")[:regions], Postgres: server, DDL: ddl, Configure: configure})
	if err != nil {
		return nil, err
	}
	for _, r := range m.Regions {
		if c.isLast() {
			release.Assign(r, c.binary)
		} else {
			release.Install(r, c.binary)
		}
	}
	if through == direct {
		for _, path := range m.Paths() {
			dialAt(path, path.To.AgentURL())
		}
	}
	return m, nil
}

// dialAt sets where one region's next agent looks for another's.
func dialAt(path *localmesh.Path, url string) {
	peer := path.From.Config.Regions[path.To.Name]
	peer.Agent = url
	path.From.Config.Regions[path.To.Name] = peer
}

// newMeshPair is two regions. Unlike the other contenders they replicate both ways.
func (c contender) newMeshPair(ctx context.Context, through wiring) (*pair, error) {
	m, err := c.newMesh(ctx, 2, tableDDL, through, nil)
	if err != nil {
		return nil, err
	}
	from, to := m.Regions[0], m.Regions[1]
	return &pair{
		contender: c, source: from.DB, target: to.DB, mesh: m, from: from, to: to,
		prepare: func(ctx context.Context) error {
			if err := errors.Join(from.Migrate(ctx), to.Migrate(ctx)); err != nil {
				return err
			}
			if err := from.Start(ctx); err != nil {
				return err
			}
			if c.isLast() {
				return from.Hear(ctx, to)
			}
			return await(ctx, from.DB, "EXISTS (SELECT FROM idemesh.tables WHERE scan = 'done' AND shape <> '')")
		},
		begin:  func(context.Context) error { return to.Launch() },
		copied: "EXISTS (SELECT FROM idemesh.peers WHERE caught_up_at IS NOT NULL AND resync IS NULL)",
		pause:  func(context.Context) error { return to.Stop() },
		resume: func(context.Context) error { return to.Launch() },
		close:  m.Close,
	}, nil
}

// awaitCapture waits until the origin's ledger, if it has one, holds all that was written there.
func (p *pair) awaitCapture(ctx context.Context) error {
	if !p.isMesh() || p.isLast() {
		return nil
	}
	end, err := value[string](ctx, p.source, "SELECT pg_current_wal_insert_lsn()::text")
	if err != nil {
		return err
	}
	return await(ctx, p.source, "EXISTS (SELECT FROM pg_replication_slots WHERE confirmed_flush_lsn >= '"+end+"')")
}

// mergedSQL is true in a region where no key waits for another merge.
func (c contender) mergedSQL() string {
	if c.isLast() {
		return "NOT EXISTS (SELECT FROM idemesh.revisits WHERE due IS NOT NULL)"
	}
	return "NOT EXISTS (SELECT FROM idemesh.ledger WHERE waits IS NOT NULL)"
}
