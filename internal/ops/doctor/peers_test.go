package doctor

import (
	"context"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

// askAt has region a ask for the findings of b, at a server.
func askAt(t *testing.T, server *httptest.Server) *visit {
	t.Cleanup(server.Close)
	v := &visit{cfg: &config.Config{Region: "a", Secret: "shared", Regions: map[string]config.Region{"b": {Agent: server.URL}}}, region: "b"}
	v.askPeer(t.Context())
	return v
}

func nodeOfB() *peer.Node { return peer.New(peer.Options{Region: "b", Secrets: []string{"shared"}}) }

func TestClockSkewCountsOnlyBeyondWhatTheReadingAllows(t *testing.T) {
	for reading, want := range map[clockReading]Level{{-5 * time.Minute, time.Second}: Warning, {2 * time.Minute, 2 * time.Minute}: OK} {
		// The peer's machine has its database's clock.
		node := nodeOfB()
		peer.Handle(node, examineCall, func(context.Context, string, string) (answer, error) {
			return answer{result: result{Clock: &clockReading{GiveOrTake: reading.GiveOrTake}}, Ended: time.Now().Add(reading.Ahead)}, nil
		})
		there := askAt(t, httptest.NewServer(node))
		there.compare(t.Context(), &visit{region: "a", result: result{Clock: &clockReading{}}})
		if got := there.Findings; len(got) != 1 || got[0].Check != "clock" || got[0].Level != want {
			t.Errorf("%v gives %+v", reading, got)
		}
	}
}

func TestAPeerThatGivesNoFindingsIsNamedWithTheCause(t *testing.T) {
	for _, c := range []struct {
		server *httptest.Server
		level  Level
		words  string
	}{
		{httptest.NewServer(nodeOfB()), Warning, "runs an earlier release"},
		{httptest.NewTLSServer(nodeOfB()), Problem, "tls.ca"},
	} {
		if got := askAt(t, c.server).Findings; len(got) != 1 || got[0].Region != "b" || got[0].Level != c.level || !strings.Contains(got[0].Detail, c.words) {
			t.Errorf("got %+v, want a %s with %q", got, c.level, c.words)
		}
	}
}
