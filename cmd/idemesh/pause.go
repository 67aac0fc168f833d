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
		Short: "Stop capturing this region's table, and drop its slot",
		Long: `For a major upgrade of Postgres that demands no replication slots. No agent
needs to stop. Until ` + "`idemesh region resume`" + ` this region neither sends rows nor
merges any, and compensations wait. Take its traffic away first: a write made
meanwhile is found only by comparing the table with the ledger, and any race
that it was in is held for a person. It is safe to repeat, and needs no agent.`,
	}
	return withStore(withJSON(withYes(cmd)), func(c *call) error {
		if err := c.confirm("Pause this region? It will not replicate until it is resumed."); err != nil {
			return err
		}
		done := pausing{Paused: true}
		err := c.store.Pool().AcquireFunc(c.Context(), func(conn *pgxpool.Conn) (err error) {
			done.DroppedSlots, err = slot.Pause(c.Context(), conn.Conn())
			return err
		})
		if err != nil {
			return fmt.Errorf("%w; run the command again", err)
		}
		return c.report(done, func(p *page) {
			p.linef("Paused, and dropped %d slots. Afterwards run: idemesh region resume", len(done.DroppedSlots))
		})
	})
}

func newResume() *cobra.Command {
	cmd := &cobra.Command{Use: "resume", Short: "End a pause, so that this region replicates again"}
	return withStore(withJSON(cmd), func(c *call) error {
		wasPaused, err := slot.Resume(c.Context(), c.store.Pool())
		if err != nil {
			return err
		}
		return c.report(pausing{DroppedSlots: []string{}}, func(p *page) {
			if wasPaused {
				p.linef("Resumed. The agent now compares the table with the ledger; `idemesh status` shows when that is done.")
			} else {
				p.linef("This region was not paused.")
			}
		})
	})
}
