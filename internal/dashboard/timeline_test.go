package dashboard

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	keyhistory "github.com/idemesh/idemesh/internal/request/keyhistory"
)

func TestTimeLineShowsEachThingOnceAsItsNewestVersion(t *testing.T) {
	at := func(second int64) time.Time { return time.Unix(second, 0) }
	grant := []quorum.Grant{{Execution: "x", Holder: "a", StartedAt: at(1)}}
	pending := keyhistory.Execution{Origin: "a", Shown: true, State: "pending", StartedAt: at(2), StateSince: at(2), WrittenAt: at(2)}
	deleted := keyhistory.Execution{Origin: "a", State: "completed", Deleted: true, StartedAt: at(2), StateSince: at(5), WrittenAt: at(9), WrittenBy: "b"}
	winner := keyhistory.Execution{Origin: "b", Shown: true, State: "completed", StartedAt: at(3), StateSince: at(4), WrittenAt: at(4)}
	var got []string
	for _, e := range timeLine([]*keyhistory.Region{
		{Name: "c", Executions: []keyhistory.Execution{pending}, Grants: grant},
		{Name: "a", Executions: []keyhistory.Execution{winner, deleted}, Grants: grant,
			Items: []compensation.KeyItem{{State: compensation.Done, CreatedAt: at(6), StateSince: at(7)}, {State: compensation.Held, CreatedAt: at(8), StateSince: at(8)}}},
		{Name: "b", Executions: []keyhistory.Execution{winner}},
		{Name: "d", Error: "no answer"},
	}) {
		got = append(got, fmt.Sprintf("%d %s in %s %v", e.At.Unix(), e.What, e.Region, e.Regions))
	}
	const want = "1 granted in a [c a], 2 started in a [], 3 started in b [a b], 4 ended in b [a b], 5 ended in a [], 6 owed in a [], 7 moved in a [], 8 owed in a [], 9 deleted in b []"
	if got := strings.Join(got, ", "); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestTimeLineShowsBothResultsOfARunThatCompletedTwice(t *testing.T) {
	first := keyhistory.Execution{Origin: "a", Shown: true, State: "completed", Effect: "one", StartedAt: time.Unix(1, 0), StateSince: time.Unix(2, 0)}
	second := first
	second.Shown, second.Effect, second.StateSince = false, "two", time.Unix(3, 0)
	var got []string
	for _, e := range timeLine([]*keyhistory.Region{{Name: "a", Executions: []keyhistory.Execution{first, second}}}) {
		got = append(got, fmt.Sprint(e.What, " ", e.Execution.Effect, " ", e.Regions))
	}
	if got := strings.Join(got, ", "); got != "started one [a], ended one [a], ended two []" {
		t.Errorf("got %s", got)
	}
}
