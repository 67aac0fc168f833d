package remove

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/leader"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/migrations"
)

// Uninstallation takes idemesh out of this region's database.
type Uninstallation struct {
	// Objections are the reasons not to go ahead.
	Objections []string

	cfg     *config.Config
	owner   *pgx.Conn
	here    *member
	removal *migrations.Removal
}

// PlanUninstallation changes nothing. It takes two roles: the owner may drop
// the schema, and the agent's role the slots. Close the result.
func PlanUninstallation(ctx context.Context, cfg *config.Config, ownerURL string) (*Uninstallation, error) {
	u := &Uninstallation{cfg: cfg}
	if err := u.plan(ctx, ownerURL); err != nil {
		u.Close()
		return nil, err
	}
	return u, nil
}

func (u *Uninstallation) plan(ctx context.Context, ownerURL string) (err error) {
	if u.owner, err = pgx.Connect(ctx, ownerURL); err != nil {
		return fmt.Errorf("connect to the database of %s: %w", u.cfg.Region, err)
	}
	if u.removal, err = migrations.PlanRemoval(ctx, u.owner, u.cfg.Region); err != nil {
		return err
	}
	if u.here, err = connect(ctx, u.cfg, u.cfg.Region); err != nil {
		return err
	}
	if err := u.checkSameDatabase(ctx); err != nil {
		return err
	}
	u.Objections = u.removal.Losses
	running, err := leader.Exists(ctx, u.owner)
	if running {
		u.Objections = append(u.Objections, "an agent runs in this region; stop it")
	}
	return err
}

// checkSameDatabase keeps a wrong address from costing a live region its slots.
func (u *Uninstallation) checkSameDatabase(ctx context.Context) error {
	const which = "SELECT current_database() || ' since ' || extract(epoch FROM pg_postmaster_start_time())"
	var owners, agents string
	err := errors.Join(u.owner.QueryRow(ctx, which).Scan(&owners), u.here.conn.QueryRow(ctx, which).Scan(&agents))
	if err == nil && owners != agents {
		return fmt.Errorf("--database and regions.%s.database are not the same database; correct one of them, or --region", u.cfg.Region)
	}
	return err
}

// Close ends the connections.
func (u *Uninstallation) Close() {
	u.here.close()
	if u.owner != nil {
		_ = u.owner.Close(context.Background())
	}
}

// Script returns what Run would do, as SQL and comments.
func (u *Uninstallation) Script(ctx context.Context) (string, error) {
	var script strings.Builder
	for _, objection := range u.Objections {
		fmt.Fprintf(&script, "-- Refused without --force: %s\n", strings.NewReplacer("\n", " ", "\r", " ").Replace(objection))
	}
	if sql := u.removal.SQL(); sql != "" {
		fmt.Fprintln(&script, sql)
	}
	slots, err := slot.List(ctx, u.here.conn)
	for _, name := range slots {
		fmt.Fprintf(&script, "-- As the agent's role: SELECT pg_drop_replication_slot(%s);\n", keytable.Literal(name))
	}
	for _, peer := range u.cfg.Peers() {
		fmt.Fprintf(&script, "-- In %s: drop the slot through which %s reads it.\n", peer, u.cfg.Region)
	}
	return script.String(), err
}

// Run is safe to repeat. The slots go last, when no peer can make its own again.
// A peer that cannot be reached is reported to out, and is no error.
func (u *Uninstallation) Run(ctx context.Context, out io.Writer) error {
	if err := u.removal.Run(ctx, u.owner, out); err != nil {
		return fmt.Errorf("nothing was removed: %w", err)
	}
	slots, err := slot.List(ctx, u.here.conn)
	for _, name := range slots {
		err = errors.Join(err, slot.Drop(ctx, u.here.conn, name))
	}
	if err != nil {
		return fmt.Errorf("the schema is gone, but slots remain and keep WAL; run the command again: %w", err)
	}
	for _, peer := range u.cfg.Peers() {
		m, err := connect(ctx, u.cfg, peer)
		if err == nil {
			err = m.dropSlotOf(ctx, u.cfg.Region)
			m.close()
		}
		if err != nil {
			_, _ = fmt.Fprintf(out, "A slot may remain in %s; `idemesh uninstall` or `idemesh region remove %s` there drops it: %v\n", peer, u.cfg.Region, err)
		}
	}
	return nil
}
