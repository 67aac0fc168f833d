package docs

import (
	"go/ast"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/agent"
	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/mesh/failover"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/mesh/gossip"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/enforce"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

// routesInSource returns the patterns given to any Handle or HandleFunc, but for those of peers and the dashboard.
func routesInSource(t *testing.T) (found []string) {
	public, private := regexp.MustCompile(`^[A-Z]+ /\w`), regexp.MustCompile(` /(dashboard|peer)/`)
	packages := source(t)
	for _, files := range packages {
		for _, file := range files {
			for node := range ast.Preorder(file) {
				call, ok := node.(*ast.CallExpr)
				if !ok || len(call.Args) != 2 {
					continue
				}
				if method, ok := call.Fun.(*ast.SelectorExpr); !ok || !strings.HasPrefix(method.Sel.Name, "Handle") {
					continue
				}
				if pattern := text(call.Args[0], files, packages); public.MatchString(pattern) && !private.MatchString(pattern) {
					found = append(found, pattern)
				}
			}
		}
	}
	return found
}

func TestEveryRouteIsDocumented(t *testing.T) {
	const page = "docs/reference/http-api.md"
	routes := routesInSource(t)
	agree(t, openAPIPage, slices.Collect(maps.Keys(loadOpenAPI(t).operations())), routes)
	agree(t, page, names(entries(read(t, page), "Route")), routes)
}

func TestOpenAPISchemasMatchTheGoTypes(t *testing.T) {
	plain := outlineOf[string]()
	answers := map[string]outline{
		"health": plain, "readiness": plain, "serving": plain, "metrics": plain,
		"status":              outlineOf[agent.Status](),
		"mesh":                outlineOf[gossip.View](),
		"route":               outlineOf[forward.Advice](),
		"listOverrides":       outlineOf[override.Listing](),
		"setOverride":         outlineOf[failover.Outcome](),
		"clearOverride":       outlineOf[failover.Outcome](),
		"overrideHistory":     outlineOf[failover.History](),
		"overrideRisk":        outlineOf[failover.Risk](),
		"listConflicts":       outlineOf[compensation.Page[compensation.Conflict]](),
		"exportConflicts":     outlineOf[compensation.Conflict](),
		"showConflict":        outlineOf[compensation.Conflict](),
		"listCompensations":   outlineOf[compensation.Page[compensation.Item]](),
		"exportCompensations": outlineOf[compensation.Item](),
		"countCompensations":  outlineOf[compensation.Count](),
		"decideCompensations": outlineOf[compensation.BulkResult](),
		"showCompensation":    outlineOf[compensation.Detail](),
		"decideCompensation":  outlineOf[compensation.Detail](),
	}
	requests := map[string]outline{
		"setOverride":         outlineOf[failover.SetRequest](),
		"clearOverride":       outlineOf[failover.ClearRequest](),
		"decideCompensation":  outlineOf[compensation.Decision](),
		"decideCompensations": outlineOf[compensation.BulkDecision](),
		"finishKey":           outlineOf[enforce.Finishing](),
	}
	api := loadOpenAPI(t)
	for route, op := range api.operations() {
		for status, response := range op.Responses {
			want := outlineOf[problem.Problem]()
			switch status {
			case "200":
				want = answers[op.ID]
			case "204":
				continue
			}
			agree(t, openAPIPage+", in the answer to "+route+",", api.outline(response).lines(), want.lines())
		}
		if strings.HasPrefix(route, http.MethodPost) {
			agree(t, openAPIPage+", in the body of "+route+",", api.outline(op.Request).lines(), requests[op.ID].lines())
		}
	}
}

func TestAnAgentAnswersEachOperationAsDescribed(t *testing.T) {
	t.Parallel()
	api := loadOpenAPI(t)
	base := meshtest.Start(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) { c.AdminToken = "token" }}).A.AgentURL()
	ask := func(method, target, token string) (status int, mediaType string) {
		request, err := http.NewRequest(method, base+target, strings.NewReader("{}"))
		if err != nil {
			t.Fatal(err)
		}
		request.Header.Set("Authorization", "Bearer "+token)
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		mediaType, _, _ = strings.Cut(response.Header.Get("Content-Type"), ";")
		return response.StatusCode, mediaType
	}
	for route, op := range api.operations() {
		method, path, _ := strings.Cut(route, " ")
		query, complete := url.Values{}, method == http.MethodGet
		for _, p := range op.Parameters {
			if p = referred(p.Ref, api.Components.Parameters, p); p.Example != "" {
				query.Set(p.Name, p.Example)
			}
			complete = complete && !p.Required
		}
		target := path + "?" + query.Encode()
		if status, _ := ask(method, target, "wrong"); (status == http.StatusUnauthorized) != (op.Security == nil) {
			t.Errorf("%s answers %d without the token", route, status)
		}
		// A request that lacks something must be refused as described.
		response := op.Responses["default"]
		if complete {
			response = op.Responses["200"]
		}
		status, mediaType := ask(method, target, "token")
		if _, described := referred(response.Ref, api.Components.Responses, response).Content[mediaType]; !described || (status == http.StatusOK) != complete {
			t.Errorf("%s %s answers %d with %s", method, target, status, mediaType)
		}
	}
}
