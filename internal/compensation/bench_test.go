package compensation_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation/compensationtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

// BenchmarkMillionConflicts times whole HTTP answers. The target for each is 200 ms.
func BenchmarkMillionConflicts(b *testing.B) {
	queue, db := newQueue(b)
	compensationtest.Fill(db, 1_000_000)
	call := serve(b, queue)
	id := pgtest.Value[string](db, "SELECT md5('3')")
	deep := fmt.Sprintf("%d-1", time.Date(2030, 1, 2, 0, 0, 0, 0, time.UTC).UnixMicro())
	measure := func(name string, answer func() bool) {
		b.Run(name, func(b *testing.B) {
			var worst time.Duration
			for b.Loop() {
				start := time.Now()
				if !answer() {
					b.Fatal("the request failed")
				}
				worst = max(worst, time.Since(start))
			}
			b.ReportMetric(worst.Seconds()*1000, "worst-ms")
		})
	}
	for _, path := range []string{
		"conflicts", "conflicts?cursor=" + deep, "conflicts?until=2030-01-02", "conflicts/" + id,
		"conflicts?key=order-3", "conflicts?key=absent", "conflicts?key=big", "conflicts?key=gone", "conflicts?key=small-7", "conflicts?key=pay",
		"conflicts?kind=payload_mismatch", "conflicts?kind=payload_mismatch&key=big", "conflicts?kind=duplicate&key=gone",
		"compensations", "compensations?state=open", "compensations?state=dead", "compensations?state=overturned",
		"compensations?state=queued&key=gone", "compensations?reason=taken_over", "compensations/" + id,
	} {
		measure(path, func() bool {
			status, _ := call(http.MethodGet, "/v1/"+path, "")
			return status == http.StatusOK
		})
	}
	measure("summary", func() bool {
		_, err := queue.Summary(b.Context())
		return err == nil
	})
}
