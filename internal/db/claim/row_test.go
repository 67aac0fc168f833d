package claim

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
)

func TestPhase(t *testing.T) {
	const lease = 10 * time.Microsecond
	for name, c := range map[string]struct {
		row  Row
		want Phase
	}{
		"renewed":                      {Row{Edit: 95, Heard: 100, Expiry: 500}, Running},
		"lapsed":                       {Row{Edit: 90, Heard: 100, Expiry: 500}, InDoubt},
		"its origin lags":              {Row{Edit: 50, Heard: 55, Expiry: 500}, Running},
		"its origin is long silent":    {Row{Edit: 50, Heard: 55, Expiry: 80}, Expired},
		"renewed past its expiry":      {Row{Edit: 95, Heard: 100, Expiry: 20}, Running},
		"given up":                     {Row{Edit: 95, Heard: 100, Expiry: 500, Doubt: TimedOut}, InDoubt},
		"failed by a reaper":           {Row{State: crdt.Failed, Edit: 95, Heard: 100, Expiry: 500}, InDoubt},
		"answered after it was failed": {Row{State: crdt.Failed, Expiry: 500, Doubt: LeaseExpired, Response: Response{Status: 402}}, Answered},
		"completed and expired":        {Row{State: crdt.Completed, Expiry: 100}, Expired},
	} {
		c.row.Now = 100
		if got := c.row.Phase(lease); got != c.want {
			t.Errorf("%s: phase %d, want %d", name, got, c.want)
		}
	}
}
