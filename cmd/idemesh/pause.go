package main

import (
	"fmt"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/db/slot"
)

// pausing is what `region pause` and `region resume` print as JSON.
type pausing struct {
	Paused       bool     `json:"paused"`
	DroppedSlots []string `json:"dropped_slots"`
}

func newPause() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pause",
		Short: "Stop the other regions from reading this one, and drop their slots",
		Long: `For a major upgrade of Postgres that demands no replication slots. The other
regions' agents keep running, and this region keeps reading them. Until
` + "`idemesh region resume`" + ` its writes stay here, and their compensations wait for it.
It is safe to repeat, and needs no running agent.`,
	}
	return withDatabase(withJSON(withYes(cmd)), func(cmd *cobra.Command, _ []string, pool *pgxpool.Pool) error {
		if err := confirm(cmd, "Pause this region? Every other region must then copy its table again."); err != nil {
			return err
		}
		done := pausing{Paused: true}
		err := pool.AcquireFunc(cmd.Context(), func(conn *pgxpool.Conn) (err error) {
			done.DroppedSlots, err = slot.Pause(cmd.Context(), conn.Conn())
			return err
		})
		if err != nil {
			return fmt.Errorf("%w; run the command again", err)
		}
		return report(cmd, done, func(p *page) {
			p.linef("Paused, and dropped %d slots. Afterwards run: idemesh region resume", len(done.DroppedSlots))
		})
	})
}

func newResume() *cobra.Command {
	cmd := &cobra.Command{Use: "resume", Short: "Let the other regions read this one again"}
	return withDatabase(withJSON(cmd), func(cmd *cobra.Command, _ []string, pool *pgxpool.Pool) error {
		wasPaused, err := slot.Resume(cmd.Context(), pool)
		if err != nil {
			return err
		}
		return report(cmd, pausing{DroppedSlots: []string{}}, func(p *page) {
			if wasPaused {
				p.linef("Resumed. The other regions now resync; `idemesh status` there shows how far they are.")
			} else {
				p.linef("This region was not paused.")
			}
		})
	})
}
