package main

import (
	"context"
	"errors"
	"fmt"
	"maps"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// newSubscriptionPair replicates a bare table, one way, as the superuser.
func (c contender) newSubscriptionPair(ctx context.Context) (*pair, error) {
	options := pgserver.Options{Settings: maps.Clone(server.Settings)}
	if c == pglogical {
		options.Settings["shared_preload_libraries"] = "pglogical"
	}
	var servers []*pgserver.Server
	p := &pair{contender: c, close: func() (err error) {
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
	switch c {
	case bare:
		// Nothing replicates. A key has arrived once it is committed.
		nothing := func(context.Context) error { return nil }
		p.target, p.prepare, p.begin, p.copied = p.source, nothing, nothing, "true"
	case native:
		p.prepare = in(p.source, "CREATE PUBLICATION keys FOR TABLE idempotency_keys")
		p.begin = in(p.target, "CREATE SUBSCRIPTION keys CONNECTION '%s' PUBLICATION keys", source)
		p.copied = "EXISTS (SELECT FROM pg_subscription_rel WHERE srsubstate IN ('s', 'r'))"
		disable, p.resume = in(p.target, "ALTER SUBSCRIPTION keys DISABLE"), in(p.target, "ALTER SUBSCRIPTION keys ENABLE")
	case pglogical:
		const node = "CREATE EXTENSION pglogical; SELECT pglogical.create_node('%s', '%s');"
		p.prepare = func(ctx context.Context) error {
			return errors.Join(
				in(p.source, allowPglogical)(ctx),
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

// allowPglogical is for the releases of Postgres that decode only with the plugins on a list.
const allowPglogical = `DO $$ BEGIN IF current_setting('output_plugin_libraries', true) IS NOT NULL THEN
	ALTER ROLE CURRENT_USER SET output_plugin_libraries = pglogical_output; END IF; END $$`

// loadPglogical fails unless this Postgres can decode with it.
func loadPglogical(ctx context.Context) error {
	s, err := pgserver.Start(ctx, pgserver.Options{Settings: map[string]string{"shared_preload_libraries": "pglogical"}})
	if err != nil {
		return err
	}
	return errors.Join(s.Exec(ctx, allowPglogical), s.Exec(ctx, "SELECT pg_create_logical_replication_slot('trial', 'pglogical_output', true)"), s.Close())
}
