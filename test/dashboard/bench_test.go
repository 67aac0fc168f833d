package dashboard

import (
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation/compensationtest"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

// untilPainted goes to an address, and gives the milliseconds until a frame
// with the selector in it has been drawn.
const untilPainted = `new Promise((resolve) => {
	const start = performance.now();
	addEventListener('hashchange', function check() {
		if (document.querySelector(%s)) requestAnimationFrame(() => setTimeout(() => resolve(performance.now() - start)));
		else setTimeout(check, 1);
	}, {once: true});
	location.hash = %s;
})`

// BenchmarkPagesWithAMillionConflicts has a browser at a open each page, while
// the conflicts are in b, a peer call away. answer-ms is until the agent has
// given the page's data, and painted-ms is from a click to the drawn page.
func BenchmarkPagesWithAMillionConflicts(b *testing.B) {
	m := startMesh(b, meshtest.Options{Regions: 2})
	compensationtest.Fill(m.B.DB, 1_000_000)
	id := pgtest.Value[string](m.B.DB, "SELECT md5('3')")
	m.CatchUp()
	tab := signIn(b, m.A)
	tab.see("#verdict", "1 dead")

	for _, page := range []struct{ name, hash, data, shows string }{
		{"overview", "", "overview", ".queue a"},
		{"conflicts", "conflicts", "regions/b/conflicts", "a.row"},
		{"one key", "conflicts?key=order-3", "regions/b/conflicts?key=order-3", "a.row"},
		{"a large tenant", "conflicts?key=big", "regions/b/conflicts?key=big", "a.row"},
		{"an old tenant", "conflicts?key=gone", "regions/b/conflicts?key=gone", "a.row"},
		{"one conflict", "conflicts/b/" + id, "regions/b/conflicts/" + id, ".comparison"},
		{"open compensations", "compensations", "regions/b/compensations?state=open", "a.row"},
		{"one compensation", "compensations/b/" + id, "regions/b/compensations/" + id, ".comparison"},
	} {
		b.Run(page.name, func(b *testing.B) {
			tab := &browser{b, tab.ctx}
			var answered, painted []float64
			for b.Loop() {
				eval[float64](tab, untilPainted, "main", "#/failover")
				start := time.Now()
				response, _ := ask(b, m.A, token, "GET", "/dashboard/api/"+page.data, "")
				answered = append(answered, time.Since(start).Seconds()*1000)
				expect(b, "status", response.StatusCode, http.StatusOK)
				painted = append(painted, eval[float64](tab, untilPainted, page.shows, "#/"+page.hash))
			}
			b.ReportMetric(0, "ns/op")
			for unit, times := range map[string][]float64{"answer-ms": answered, "painted-ms": painted} {
				slices.Sort(times)
				b.ReportMetric(times[len(times)/2], unit)
				b.ReportMetric(times[len(times)-1], "worst-"+unit)
			}
		})
	}
}
