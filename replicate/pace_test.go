package replicate

import (
	"testing"
	"time"
)

func TestOnlyABusyStreamGathers(t *testing.T) {
	var p pacer
	now := time.Now()
	gathersAfter := func(perSecond int) bool {
		for range perSecond {
			now = now.Add(time.Second / time.Duration(perSecond))
			p.count(now, 1)
		}
		return p.gather.Swap(false)
	}
	for _, step := range []struct {
		perSecond int
		want      bool
	}{{500, false}, {2000, true}, {1, false}} {
		if got := gathersAfter(step.perSecond); got != step.want {
			t.Errorf("at %d rows a second: got %t, want %t", step.perSecond, got, step.want)
		}
	}
}
