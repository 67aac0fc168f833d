package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// newSubscriptionPair replicates a bare table, one way, as the superuser.
func newSubscriptionPair(ctx context.Context, contender string) (*pair, error) {
	options := pgserver.Options{Settings: maps.Clone(server.Settings)}
	if contender == pglogical {
		options.Settings["shared_preload_libraries"] = "pglogical"
	}
	var servers []*pgserver.Server
	p := &pair{agents: func() []*os.Process { return nil }, close: func() (err error) {
		for _, s := range servers {
			err = errors.Join(err, s.Close())
		}
		return err
	}}
	for _, db := range []*pgserver.Database{&p.source, &p.target} {
		s, err := pgserver.Start(ctx, options)
		if err == nil {
			servers = append(servers, s)
			if *db, err = s.CreateDatabase(ctx, "app"); err == nil {
				err = db.Exec(ctx, pgserver.Owner, tableDDL)
			}
		}
		if err != nil {
			return nil, errors.Join(err, p.close())
		}
	}

	in := func(db pgserver.Database, format string, args ...any) func(context.Context) error {
		return func(ctx context.Context) error { return db.Exec(ctx, pgserver.Superuser, fmt.Sprintf(format, args...)) }
	}
	source := p.source.URL(pgserver.Superuser)
	var disable func(context.Context) error
	if contender == native {
		p.prepare = in(p.source, "CREATE PUBLICATION keys FOR TABLE idempotency_keys")
		p.begin = in(p.target, "CREATE SUBSCRIPTION keys CONNECTION '%s' PUBLICATION keys", source)
		p.copied = "EXISTS (SELECT FROM pg_subscription_rel WHERE srsubstate IN ('s', 'r'))"
		disable, p.resume = in(p.target, "ALTER SUBSCRIPTION keys DISABLE"), in(p.target, "ALTER SUBSCRIPTION keys ENABLE")
	} else {
		const node = "CREATE EXTENSION pglogical; SELECT pglogical.create_node('%s', '%s');"
		p.prepare = func(ctx context.Context) error {
			return errors.Join(
				in(p.source, node+"SELECT pglogical.replication_set_add_table('default', 'idempotency_keys')", "source", source)(ctx),
				in(p.target, node, "target", p.target.URL(pgserver.Superuser))(ctx))
		}
		p.begin = in(p.target, "SELECT pglogical.create_subscription('keys', '%s')", source)
		p.copied = "EXISTS (SELECT FROM pglogical.show_subscription_status() WHERE status = 'replicating')"
		disable = in(p.target, "SELECT pglogical.alter_subscription_disable('keys', true)")
		p.resume = in(p.target, "SELECT pglogical.alter_subscription_enable('keys', true)")
	}
	p.pause = func(ctx context.Context) error {
		return errors.Join(disable(ctx), await(ctx, p.source, "NOT EXISTS (SELECT FROM pg_replication_slots WHERE active)"))
	}
	return p, nil
}
