package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/mesh/quorum"
)

func newQuorum() *cobra.Command {
	return newGroup("quorum", "Look after this region's votes on quorum routes", withStore(&cobra.Command{
		Use:   "recopy",
		Short: "Stop voting until the peers' grants have been copied",
		Long: `The agent does this by itself when it notices that its database was restored or
failed over. Run it after restoring a disk snapshot, before the agent starts:
a snapshot from the last seconds can pass for a restart.`,
	}, func(c *call) error {
		if err := quorum.Recopy(c.Context(), c.store.Pool()); err != nil {
			return err
		}
		_, err := fmt.Fprintln(c.OutOrStdout(), "This region votes again once its agent has copied the peers' grants. Follow it with: idemesh status")
		return err
	}), newQuorumWaiting())
}

func newQuorumWaiting() *cobra.Command {
	return withStore(withJSON(&cobra.Command{
		Use:   "waiting",
		Short: "List this region's keys that wait for a person",
		Long: `Lists the keys on quorum routes that are in doubt, oldest first. No request runs
one until it is released or its grant expires. A key leaves the list when it is
released or completed, or when its compensation is dismissed.`,
	}), func(c *call) error {
		keys, err := quorum.Waiting(c.Context(), c.store.Pool())
		if err != nil {
			return err
		}
		return c.report(keys, func(p *page) { describeWaiting(p, keys) })
	})
}

func describeWaiting(p *page, keys []quorum.WaitingKey) {
	if len(keys) == 0 {
		p.linef("No key waits for a person.")
		return
	}
	p.row("KEY", "HOLDER", "REASON", "SINCE", "EXPIRES", "COMPENSATION")
	for _, k := range keys {
		p.row(k.Joined().String(), k.Holder, k.Reason, instant(k.Since), instant(k.ExpiresAt), k.Compensation)
	}
	p.row()
	if len(keys) == quorum.MaxWaiting {
		p.linef("These are the oldest %d.", len(keys))
	}
	p.linef("If a key's request had no effect, let a retry run with: idemesh keys release VALUE...")
}

func describeQuorum(p *page, status quorum.Status) {
	state := fmt.Sprintf("voting; a key needs %d of %s", status.Majority, strings.Join(status.Regions, ", "))
	switch {
	case !status.Voting:
		state = "not voting until enough peers' agents answer; only quorum routes need it"
	case status.Changing:
		state += "; the change of regions is not finished"
	}
	p.row("Quorum", state)
}
