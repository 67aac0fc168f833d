package hook

import (
	"math"
	"net/http"
	"testing"
	"time"
)

func TestRetryAfterInEitherForm(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	date := func(d time.Duration) string { return now.Add(d).Format(http.TimeFormat) }
	for _, c := range []struct {
		value, date string
		want        time.Duration
	}{
		{"120", "", 2 * time.Minute},
		{date(time.Minute), "", time.Minute},
		{date(time.Minute), date(-5 * time.Minute), 6 * time.Minute},
		{date(-time.Minute), "", 0},
		{"99999999999999999999", "", math.MaxInt64},
		{"", "", 0}, {"-1", "", 0}, {"soon", "", 0},
	} {
		if got := RetryAfter(http.Header{"Retry-After": {c.value}, "Date": {c.date}}, now); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}
