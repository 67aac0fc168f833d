package dashboard

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

func ask(t testing.TB, r *meshtest.Region, token, method, path, body string) (*http.Response, string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, r.AgentURL()+path, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	request.Header.Set("Authorization", "Bearer "+token)
	request.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return response, string(answer)
}

func TestOnlyThePageIsOpenAndBadRequestsAreExplained(t *testing.T) {
	m := startMesh(t, meshtest.Options{Regions: 2})
	page, _ := ask(t, m.A, "", "GET", "/", "")
	expect(t, "the page's status", page.StatusCode, http.StatusOK)
	if policy := page.Header.Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
		t.Errorf("the page's policy is %q", policy)
	}

	const judged = `"judged_at": "2030-01-01T00:00:00Z"`
	for _, c := range []struct {
		method, path, body string
		status             int
		says               string
	}{
		{"GET", "overview", "", 200, `"headline"`},
		{"GET", "key?table=absent&part=k", "", 400, "absent"},
		{"GET", "keys?table=%00&text=k", "", 400, "no label"},
		{"GET", "regions/z/conflicts", "", 404, "no region"},
		{"GET", "regions/b/conflicts?kind=odd", "", 400, "kind must be one of"},
		{"GET", "regions/b/compensations?key=%00", "", 400, "without NUL"},
		{"GET", "regions/b/compensations/absent", "", 404, "no compensation"},
		{"GET", "regions/a/conflicts/absent", "", 404, "no conflict"},
		{"POST", "regions/b/decisions", `{"id": "x", "action": "approve", "actor": "me"}`, 400, "judged_at"},
		{"POST", "regions/b/decisions", `{"id": "x", "action": "approve", ` + judged + `}`, 400, "who decides"},
		{"POST", "regions/b/decisions", `{"note": "` + strings.Repeat("x", 1<<21) + `"}`, 413, "larger than"},
	} {
		path := "/dashboard/api/" + c.path
		if response, answer := ask(t, m.A, token, c.method, path, c.body); response.StatusCode != c.status || !strings.Contains(answer, c.says) {
			t.Errorf("%s %s: got %d %s, want %d with %q", c.method, path, response.StatusCode, answer, c.status, c.says)
		}
		refused, _ := ask(t, m.A, "another token", c.method, path, c.body)
		expect(t, path+" with another token", refused.StatusCode, http.StatusUnauthorized)
	}
}
