package compensation_test

import (
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func TestFiltersAndPaging(t *testing.T) {
	queue, db := newQueue(t)
	add(db, "i1", "duplicate", compensation.Done, 0, "shop", "pay", "order-1")
	add(db, "i2", "duplicate", compensation.Held, 1, "shop", "pay", `%' OR true; <b>é`)
	add(db, "i3", "payload_mismatch", compensation.Dead, 1, "bank", "shop", "shop")
	add(db, "i4", "duplicate", compensation.Queued, 1, "bank", "pay", "order-10", "fourth")
	add(db, "i5", "duplicate", compensation.Dismissed, 2, "bank", "pay", strings.Repeat("k", 5000))
	db.Exec(pgtest.Agent, "UPDATE idemesh.compensations SET later_verdict = 'withdrawn' WHERE id = 'i1'")

	for query, want := range map[string]string{
		"":                                  "i5 i4 i3 i2 i1",
		"key=shop":                          "i3 i2 i1",
		"key=order-1":                       "i1",
		"key=fourth":                        "i4",
		"key=i3":                            "i3",
		"key=%25":                           "",
		"key=%25'+OR+true%3B+<b>é":          "i2",
		"key=" + strings.Repeat("k", 5000):  "i5",
		"key=bank&kind=duplicate":           "i5 i4",
		"since=2030-01-02&until=2030-01-03": "i4 i3 i2",
		"since=2030-01-03T01:00:00%2B01:00": "i5",
		"state=dead":                        "i3",
		"state=open":                        "i4 i3 i2 i1",
		"state=overturned":                  "i1",
		"state=held&reason=taken_over":      "i2",
	} {
		for _, limit := range []int{0, 1, 2} {
			filter, err := compensation.ParseFilter(query)
			if err != nil {
				t.Fatal(err)
			}
			filter.Limit = limit
			var items, conflicts []string
			for more := true; more; more = filter.Cursor != "" {
				page, err := queue.Items(t.Context(), filter)
				if err != nil {
					t.Fatal(err)
				}
				for _, item := range page.Items {
					items = append(items, item.ID)
				}
				seen, _ := queue.Conflicts(t.Context(), filter)
				for _, conflict := range seen.Items {
					conflicts = append(conflicts, conflict.ID)
				}
				filter.Cursor = page.Next
			}
			if strings.Join(items, " ") != want || filter.State == "" && strings.Join(conflicts, " ") != want {
				t.Errorf("%.40s by %d: got items %v and conflicts %v, want %s", query, limit, items, conflicts, want)
			}
		}
	}

	summary, err := queue.Summary(t.Context())
	if err != nil || summary.Queued.Count != 1 || summary.Held.Count != 1 || summary.Dead.Count != 1 || summary.Overturned != 1 || summary.Held.OldestSeconds <= 0 {
		t.Errorf("got %+v, %v", summary, err)
	}
}
