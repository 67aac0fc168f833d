package dashboard_test

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation/compensationtest"
	"github.com/idemesh/idemesh/internal/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/postgres/pgtest"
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
// the conflicts are in b: every figure includes a peer call and the drawing.
func BenchmarkPagesWithAMillionConflicts(b *testing.B) {
	m := startMesh(b, meshtest.Options{Regions: 2})
	compensationtest.Fill(m.B.DB, 1_000_000)
	id := pgtest.Value[string](m.B.DB, "SELECT md5('3')")
	m.CatchUp()
	tab := signIn(b, m.A)
	tab.see("#verdict", "1 dead")

	for _, page := range []struct{ name, hash, shows string }{
		{"overview", "#/", ".queue a"},
		{"conflicts", "#/conflicts", "a.row"},
		{"search for a key", "#/conflicts?key=order-3", "a.row"},
		{"search for a large tenant", "#/conflicts?key=big", "a.row"},
		{"search for an old tenant", "#/conflicts?key=gone", "a.row"},
		{"a rare kind", "#/conflicts?kind=payload_mismatch", "a.row"},
		{"one conflict", "#/conflicts/b/" + id, ".comparison"},
		{"open compensations", "#/compensations", "a.row"},
		{"all compensations", "#/compensations?state=any", "a.row"},
		{"one compensation", "#/compensations/b/" + id, ".comparison"},
	} {
		b.Run(page.name, func(b *testing.B) {
			tab := &browser{b, tab.ctx}
			var total, worst float64
			for b.Loop() {
				eval[float64](tab, untilPainted, "main", "#/failover")
				took := eval[float64](tab, untilPainted, page.shows, page.hash)
				total, worst = total+took, max(worst, took)
			}
			b.ReportMetric(total/float64(b.N)*float64(time.Millisecond), "ns/op")
			b.ReportMetric(worst, "worst-ms")
		})
	}
}
