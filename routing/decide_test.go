package routing

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

type tables = map[string]LookupResult

// decideFully answers lookups from the regions' tables until the decision is final.
func decideFully(s Situation, shown tables) (d Decision, asked []string) {
	s.Sightings = tables{}
	for d = Decide(s); d.Action == Look; d = Decide(s) {
		for _, region := range d.Ask {
			s.Sightings[region] = shown[region]
			asked = append(asked, region)
		}
	}
	return d, asked
}

func TestDecisions(t *testing.T) {
	pending := func(origin string) LookupResult {
		return LookupResult{State: Pending, Origin: origin, Born: 1, Stamp: 1}
	}
	failed := func(origin string) LookupResult {
		return LookupResult{State: Failed, Origin: origin, Born: 1, Stamp: 2}
	}
	completed := func(origin string) LookupResult {
		return LookupResult{State: Completed, Origin: origin, Born: 3, Stamp: 4}
	}
	down := LookupResult{Unreachable: true}
	a, b, both := []string{"a"}, []string{"b"}, []string{"a", "b"}
	aToB, aToC, cToB := map[string]string{"a": "b"}, map[string]string{"a": "c"}, map[string]string{"c": "b"}

	// The request is in region c.
	for name, c := range map[string]struct {
		Situation
		shown tables
		want  string
	}{
		"in sync":                       {Situation{}, nil, "serve c in_sync, asked []"},
		"no key":                        {Situation{Keyless: true, Lagging: a}, nil, "serve c no_key, asked []"},
		"one hop, even when drained":    {Situation{Arrival: FromPeer, Lagging: a, Overrides: cToB}, nil, "serve c forwarded, asked []"},
		"drained":                       {Situation{Overrides: cToB}, tables{"c": completed("c")}, "forward b override, asked []"},
		"completed here":                {Situation{Lagging: a}, tables{"c": completed("a")}, "serve c completed_here, asked [c]"},
		"pending at a lagging origin":   {Situation{Lagging: a}, tables{"c": pending("a")}, "forward a pending_at_origin, asked [c]"},
		"pending at an origin in sync":  {Situation{Lagging: b}, tables{"c": pending("a"), "b": pending("a")}, "serve c known_here, asked [c b]"},
		"unknown here":                  {Situation{Lagging: both}, tables{"b": completed("b")}, "forward b found_at_peer, asked [c a b]"},
		"the origin before a copy":      {Situation{Lagging: both}, tables{"a": completed("b"), "b": completed("b")}, "forward b found_at_peer, asked [c a b]"},
		"failed here, completed there":  {Situation{Lagging: b}, tables{"c": failed("a"), "b": completed("b")}, "forward b found_at_peer, asked [c b]"},
		"failed there":                  {Situation{Lagging: b}, tables{"b": failed("b")}, "forward b found_at_peer, asked [c b]"},
		"the same failure everywhere":   {Situation{Lagging: b}, tables{"b": failed("b"), "c": failed("b")}, "serve c known_here, asked [c b]"},
		"a copy of a released key":      {Situation{Lagging: b}, tables{"b": pending("c")}, "serve c new_key, asked [c b]"},
		"a copy of a key since failed":  {Situation{Lagging: b}, tables{"b": pending("a"), "c": failed("a")}, "serve c known_here, asked [c b]"},
		"a copy points to the origin":   {Situation{Lagging: b}, tables{"b": pending("a")}, "forward a pending_at_origin, asked [c b]"},
		"unreachable, serve":            {Situation{Lagging: a}, tables{"a": down}, "serve c peer_unreachable, asked [c a]"},
		"unreachable, refuse":           {Situation{Lagging: a, RefuseUnreachable: true}, tables{"a": down}, "refuse a peer_unreachable, asked [c a]"},
		"own database down":             {Situation{Lagging: a}, tables{"c": down, "a": completed("a")}, "forward a found_at_peer, asked [c a]"},
		"pending at a silent origin":    {Situation{Lagging: both}, tables{"a": down, "b": pending("a")}, "refuse a origin_unreachable, asked [c a b]"},
		"no gateway to forward to":      {Situation{Lagging: a, Gateways: b}, tables{"a": completed("a")}, "serve c merged_from_peer, asked [c a], merged a"},
		"after a drain":                 {Situation{Arrival: FromDrain, Lagging: b, Overrides: aToC}, tables{"b": completed("b")}, "serve c merged_from_peer, asked [c a b], merged b"},
		"a drained peer still answers":  {Situation{Overrides: aToB}, tables{"a": completed("a")}, "serve c merged_from_peer, asked [c a], merged a"},
		"an override excuses silence":   {Situation{Lagging: a, Overrides: aToB, RefuseUnreachable: true}, tables{"a": down}, "serve c new_key, asked [c a]"},
		"pending at a drained origin":   {Situation{Lagging: a, Overrides: aToB}, tables{"a": down, "c": pending("a")}, "forward b override, asked [c a]"},
		"standing in for a dead origin": {Situation{Lagging: a, Overrides: aToC}, tables{"a": down, "c": pending("a")}, "serve c known_here, asked [c a]"},
	} {
		c.Region = "c"
		if c.Gateways == nil {
			c.Gateways = both
		}
		d, asked := decideFully(c.Situation, c.shown)
		got := strings.TrimSuffix(fmt.Sprintf("%s %s %s, asked %v, merged %s", d.Action, d.Region, d.Reason, asked, d.Merge), ", merged ")
		if got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, c.want)
		}
	}
}

func TestNoSituationLoopsOrRerunsACompletedKey(t *testing.T) {
	regions := []string{"a", "b", "c", "d"}
	somePeers := rapid.SliceOfDistinct(rapid.SampledFrom(regions[1:]), rapid.ID)
	rapid.Check(t, func(t *rapid.T) {
		s := Situation{
			Region:            "a",
			Arrival:           rapid.SampledFrom([]Arrival{FromClient, FromDrain}).Draw(t, "arrival"),
			Lagging:           somePeers.Draw(t, "lagging"),
			Gateways:          somePeers.Draw(t, "gateways"),
			Overrides:         rapid.SampledFrom([]map[string]string{nil, {"a": "b"}, {"b": "a"}, {"b": "c", "d": "c"}}).Draw(t, "overrides"),
			RefuseUnreachable: rapid.Bool().Draw(t, "refuse"),
		}
		shown := tables{}
		for _, region := range regions {
			switch state := State(rapid.IntRange(0, 4).Draw(t, "state")); {
			case state > Completed:
				shown[region] = LookupResult{Unreachable: true}
			case state != Absent:
				shown[region] = LookupResult{State: state, Origin: rapid.SampledFrom(regions).Draw(t, "origin"), Stamp: rapid.Int64Range(1, 2).Draw(t, "stamp")}
			}
		}
		d, _ := decideFully(s, shown)
		if again, _ := decideFully(s, shown); !reflect.DeepEqual(d, again) {
			t.Fatalf("%+v, then %+v", d, again)
		}
		if d.Action == Forward && (s.Arrival != FromClient || s.Overrides[d.Region] != "" || !slices.Contains(s.Gateways, d.Region)) {
			t.Fatalf("may not forward: %+v", d)
		}
		completedAtLagging := slices.ContainsFunc(s.Lagging, func(peer string) bool { return shown[peer].State == Completed })
		if completedAtLagging && d.Action == Serve && shown["a"].State != Completed && shown[d.Merge].State != Completed {
			t.Fatalf("would run a completed key again: %+v", d)
		}
	})
}
