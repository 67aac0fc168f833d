package dashboard

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
)

type testMesh struct {
	a, b, c   regionView
	overrides override.State
}

func healthyView(name string, peers ...string) regionView {
	r := &regionReport{WALLimit: 1000, Queue: &compensation.Summary{}}
	for _, other := range peers {
		r.Peers = append(r.Peers, replicate.PeerStatus{Region: other, LagSeconds: new(0.1), WithinSLO: true})
	}
	r.Slots = []replicate.SlotStatus{{Region: name, Active: true, RetainedBytes: 10}}
	return regionView{Name: name, Fresh: true, Report: r, heard: time.Now(), failingSince: time.Now()}
}

// lag puts a region behind its peers of these indexes.
func lag(view regionView, peers ...int) {
	for _, i := range peers {
		view.Report.Peers[i].WithinSLO = false
	}
}

func TestAFindingKeepsItsStartWhileTheRegionCatchesUpAndNoLonger(t *testing.T) {
	var record onsets
	r := healthyView("a", "b").Report
	for _, c := range []struct{ heard, now, want int64 }{{10, 15, 10}, {80, 90, 10}, {95, 95, 0}, {100, 110, 100}} {
		r.Peers[0].HeardAt, r.Peers[0].WithinSLO, r.Onsets = time.Unix(c.heard, 0), c.heard == c.now, nil
		record.note(r.findings("a", time.Unix(c.now, 0)))
		r.Onsets = record.read()
		var got int64
		for _, f := range r.findings("a", time.Unix(c.now, 0)) {
			got = f.Since.Unix()
		}
		if got != c.want {
			t.Errorf("at %d: since %d, want %d", c.now, got, c.want)
		}
	}
}

func TestTheFirstLineSaysWhetherTheMeshIsHealthyAndWhatIsOwed(t *testing.T) {
	runbook, err := os.ReadFile("../../docs/runbook.md")
	if err != nil {
		t.Fatal(err)
	}
	const (
		unhealthy = "The mesh is not healthy; nothing is owed."
		attention = "The mesh needs attention; nothing is owed."
		inTheDark = "The mesh may not be healthy; what is owed is unknown."
		bIsSilent = "The agent of b does not answer. The count lacks b."
	)
	for name, c := range map[string]struct {
		spoil            func(m *testMesh)
		level            level
		headline, detail string
	}{
		"all is well":             {func(*testMesh) {}, good, "The mesh is healthy, and nothing is owed.", ""},
		"a stale report":          {func(m *testMesh) { m.b.Fresh = false }, unknown, inTheDark, bIsSilent},
		"no report":               {func(m *testMesh) { m.b = regionView{Name: "b", failingSince: time.Now()} }, unknown, inTheDark, bIsSilent},
		"one region hears nobody": {func(m *testMesh) { lag(m.b, 0, 1) }, bad, unhealthy, "b is behind a and c."},
		"a region is lost": {
			func(m *testMesh) { m.c.Fresh = false; lag(m.a, 1); lag(m.b, 1) },
			bad, "The mesh is not healthy; what is owed is unknown.", "c is down or cut off [drain c a]. The count lacks c.",
		},
		"this region is cut off": {
			func(m *testMesh) { m.b.Fresh, m.c.Fresh = false, false; lag(m.a, 0, 1) },
			bad, "The mesh is not healthy; what is owed is unknown.", "a reaches no other region. The count lacks b and c.",
		},
		"the end of a chain of overrides is lost": {
			func(m *testMesh) {
				m.c.Fresh, m.overrides.InForce = false, []override.Event{{From: "b", To: "c"}, {From: "a", To: "b"}}
				m.overrides.Targets = map[string]string{"a": "c", "b": "c"}
			},
			bad, "The mesh is not healthy; what is owed is unknown.", "The agent of c does not answer, and the traffic of b and a is sent to c [clear b]. The count lacks c.",
		},
		"one region is not heard": {
			func(m *testMesh) { lag(m.a, 1); lag(m.b, 1) },
			bad, unhealthy, "a and b are behind c.",
		},
		"nothing replicates": {
			func(m *testMesh) { lag(m.a, 0, 1); lag(m.b, 0, 1); lag(m.c, 0, 1) },
			bad, unhealthy, "Every region is behind every other.",
		},
		"a database is down": {
			func(m *testMesh) {
				m.b.Report, m.a.Report.Queue.Queued.Count = &regionReport{DatabaseError: "refused"}, 2
				lag(m.a, 0)
			},
			bad, "The mesh is not healthy; at least 2 compensations are open.", "b cannot read its database [drain b a]. 2 queued. The count lacks b.",
		},
		"much WAL": {
			func(m *testMesh) { m.b.Report.Slots[0].RetainedBytes = 800 },
			warning, attention, "b keeps 80% of its WAL limit.",
		},
		"capture is behind": {
			func(m *testMesh) { m.b.Report.Capture.BehindSeconds = 75.5 },
			warning, attention, "b has not captured its writes of the last 1m15s.",
		},
		"capture has a gap": {
			func(m *testMesh) { m.b.Report.Capture.Gap = "lost_slot" },
			warning, attention, "b has lost its slot, and scans its table for what it missed.",
		},
		"capture fails": {
			func(m *testMesh) { m.b.Report.Capture = replicate.CaptureStatus{BehindSeconds: 60, Error: "refused"} },
			bad, unhealthy, "b cannot capture its writes.",
		},
		"an override": {
			func(m *testMesh) { m.overrides.InForce = []override.Event{{From: "b", To: "a", SetAt: time.Now()}} },
			warning, attention, "b is drained to a by an override [clear b].",
		},
		"the worst comes first": {
			func(m *testMesh) { m.b.Report.Slots[0].Region, m.b.Report.SetAside = "", 2 },
			bad, unhealthy, "b cannot store 2 keys. b keeps WAL for a slot of an earlier release.",
		},
		"held": {
			func(m *testMesh) { m.b.Report.Queue.Held.Count = 1 },
			warning, "The mesh is healthy, but 1 compensation is open.", "1 held for a decision.",
		},
		"dead and ageing": {
			func(m *testMesh) {
				m.a.Report.Queue.Dead.Count, m.b.Report.Queue.Queued = 1, compensation.Backlog{Count: 2, OldestSeconds: 1200}
			},
			bad, "The mesh is healthy, but 3 compensations are open.", "1 dead after failed deliveries and 2 queued (the oldest for 20 min).",
		},
		"overturned": {
			func(m *testMesh) { m.b.Report.Queue.Overturned = 1 },
			bad, "The mesh is healthy, but 1 compensation was perhaps sent in error.", "1 sent and then overturned.",
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := testMesh{a: healthyView("a", "b", "c"), b: healthyView("b", "a", "c"), c: healthyView("c", "a", "b")}
			c.spoil(&m)
			h := assess("a", []regionView{m.a, m.b, m.c}, &m.overrides)
			var detail string
			for _, f := range h.Findings {
				if detail += f.What; f.Action.Name != "" {
					detail += fmt.Sprint(" ", strings.Fields(f.Action.Name+" "+f.Action.From+" "+f.Action.To))
				}
				detail += ". "
			}
			for _, f := range append(h.Findings, h.Owed.Findings...) {
				if f.Since.IsZero() || f.Next == "" || f.Runbook != "" && !strings.Contains(string(runbook), "\n## "+f.Runbook+"\n") {
					t.Errorf("%+v lacks its start, its next step or its section of the runbook", f)
				}
			}
			if detail = strings.TrimSpace(detail + h.Owed.Detail); h.Level != c.level || h.Headline != c.headline || detail != c.detail {
				t.Errorf("got %s %q %q\nwant %s %q %q", h.Level, h.Headline, detail, c.level, c.headline, c.detail)
			}
		})
	}
}
