package claim

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
)

func TestPhase(t *testing.T) {
	const lease = 10 * time.Microsecond
	renewed := func(at int64) Mark { return Mark{Token: "t", Renewed: at} }
	for name, c := range map[string]struct {
		row  Row
		want Phase
	}{
		"renewed":                      {Row{Mark: renewed(95), Heard: 100, Expiry: 500}, Running},
		"lapsed":                       {Row{Mark: renewed(90), Heard: 100, Expiry: 500}, InDoubt},
		"its origin lags":              {Row{Mark: renewed(50), Heard: 55, Expiry: 500}, Running},
		"its origin is long silent":    {Row{Mark: renewed(50), Heard: 55, Expiry: 80}, Expired},
		"renewed past its expiry":      {Row{Mark: renewed(95), Heard: 100, Expiry: 20}, Running},
		"without a token":              {Row{Heard: 100, Expiry: 500}, Running},
		"without a token, and expired": {Row{Heard: 100, Expiry: 80}, Expired},
		"given up":                     {Row{Mark: renewed(95), Heard: 100, Expiry: 500, Doubt: TimedOut}, InDoubt},
		"perhaps prolonged, unheard":   {Row{Mark: renewed(50), Heard: 70, Expiry: 80, Doubt: TimedOut}, InDoubt},
		"given up, and expired":        {Row{Mark: renewed(50), Heard: 90, Expiry: 80, Doubt: TimedOut}, Expired},
		"failed by a reaper":           {Row{State: crdt.Failed, Mark: renewed(95), Heard: 100, Expiry: 500}, InDoubt},
		"answered after it was failed": {Row{State: crdt.Failed, Expiry: 500, Doubt: LeaseExpired, Response: Response{Status: 402}}, Answered},
		"completed and expired":        {Row{State: crdt.Completed, Expiry: 100}, Expired},
	} {
		c.row.Now = 100
		if got := c.row.Phase(lease); got != c.want {
			t.Errorf("%s: phase %d, want %d", name, got, c.want)
		}
	}
}
