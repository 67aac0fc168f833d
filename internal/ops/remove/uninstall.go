package remove

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/leader"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/migrations"
)

// Uninstallation takes idemesh out of this region's database.
type Uninstallation struct {
	// Objections are the reasons not to go ahead.
	Objections []string

	cfg          *config.Config
	owner, agent *pgx.Conn
	removal      *migrations.Removal
}

// PlanUninstallation changes nothing. It takes two roles: the owner may drop
// the schema, and the agent's role the slot. Close the result.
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
	address, err := db.ConnConfig(u.cfg.Local().Database)
	if err != nil {
		return err
	}
	if u.agent, err = db.Dial(ctx, address); err != nil {
		return fmt.Errorf("connect to regions.%s.database: %w", u.cfg.Region, err)
	}
	if err := migrations.CheckSameDatabase(ctx, u.owner, u.agent, u.cfg.Region); err != nil {
		return err
	}
	u.Objections = u.removal.Losses
	running, err := leader.Exists(ctx, u.owner)
	if running {
		u.Objections = append(u.Objections, "an agent runs in this region; stop it")
	}
	return err
}

// Close ends the connections.
func (u *Uninstallation) Close() {
	for _, conn := range []*pgx.Conn{u.owner, u.agent} {
		if conn != nil {
			db.Close(conn)
		}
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
	slots, err := slot.List(ctx, u.agent)
	for _, name := range slots {
		fmt.Fprintf(&script, "-- As the agent's role: SELECT pg_drop_replication_slot(%s);\n", keytable.Literal(name))
	}
	return script.String(), err
}

// Run is safe to repeat. The slot goes last, when no agent can make it again.
func (u *Uninstallation) Run(ctx context.Context, out io.Writer) error {
	if err := u.removal.Run(ctx, u.owner, out); err != nil {
		return fmt.Errorf("nothing was removed: %w", err)
	}
	slots, err := slot.List(ctx, u.agent)
	for _, name := range slots {
		err = errors.Join(err, slot.Drop(ctx, u.agent, name))
	}
	if err != nil {
		return fmt.Errorf("the schema is gone, but the slot remains and keeps WAL; run the command again: %w", err)
	}
	return nil
}
