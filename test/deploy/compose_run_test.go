package deploy

import (
	"net/http"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// stack runs the Compose project's services as local processes.
type stack struct {
	t         *testing.T
	project   *types.Project
	ports     ports
	databases map[string]*pgtest.DB
	// crossings carry TCP between two services over the shared network.
	crossings map[crossing]*loopback.Link
}

type crossing struct{ from, to, port string }

// resolve answers as Docker's DNS does: by name or alias, on a network in common.
func (s *stack) resolve(from types.ServiceConfig, host, port string) string {
	if host == "0.0.0.0" || host == "127.0.0.1" {
		return s.ports.of(s.t, from.Name+":"+port)
	}
	var found []string
	for name, to := range s.project.Services {
		for network, member := range to.Networks {
			if _, shared := from.Networks[network]; !shared || host != name && (member == nil || !slices.Contains(member.Aliases, host)) {
				continue
			}
			address := s.ports.of(s.t, name+":"+port)
			// A link carries no UDP, so gossip goes round it.
			if network == "mesh" && name != from.Name && port != "7946" {
				address = s.cross(crossing{from.Name, name, port}, address)
			}
			found = append(found, address)
		}
	}
	if found = slices.Compact(found); len(found) > 1 {
		s.t.Errorf("for %s, %s has several addresses", from.Name, host)
	}
	return append(found, s.ports.of(s.t, "nowhere "+host))[0]
}

func (s *stack) cross(way crossing, target string) string {
	if s.crossings[way] == nil {
		proxy := must(loopback.NewLink(target))
		s.t.Cleanup(func() { proxy.Close() })
		s.crossings[way] = proxy
	}
	return s.crossings[way].Addr()
}

func (s *stack) linksOf(region string) (links []*loopback.Link) {
	for way, proxy := range s.crossings {
		if strings.HasSuffix(way.from, region) || strings.HasSuffix(way.to, region) {
			links = append(links, proxy)
		}
	}
	return links
}

func (s *stack) startDatabase(region string) {
	service := s.project.Services["db-"+region]
	settings := map[string]string{"wal_level": "replica"}
	for _, arg := range service.Command {
		if name, value, isSetting := strings.Cut(arg, "="); isSetting {
			settings[name] = value
		}
	}
	server := pgtest.NewServer(s.t, pgserver.Options{Settings: settings, Password: *service.Environment["POSTGRES_PASSWORD"]})
	// A test server comes with a role of the same name.
	for statement := range strings.SplitSeq("DROP ROLE app;"+read(service.Volumes[0].Source), ";") {
		if err := server.Exec(s.t.Context(), statement); err != nil {
			s.t.Fatal(err)
		}
	}
	s.ports[service.Name+":5432"] = server.Addr()
	s.databases[region] = pgtest.Use(s.t, pgserver.Database{Server: server, Name: "app"})
}

func (s *stack) container(name string) (*machine, types.ServiceConfig) {
	service := s.project.Services[name]
	m := newMachine(s.t, func(host, port string) string { return s.resolve(service, host, port) })
	m.setenv("IDEMESH_CONFIG", imageConfig())
	for name, value := range service.Environment {
		m.setenv(name, *value)
	}
	for _, volume := range service.Volumes {
		m.install(volume.Target, read(volume.Source))
	}
	return m, service
}

// up starts a service and waits for its health check.
func (s *stack) up(name, program string, args ...string) *machine {
	m, service := s.container(name)
	m.start(program, append(args, service.Command...)...)
	awaitPage(s.t, nil, m.localize(service.HealthCheck.Test[len(service.HealthCheck.Test)-1]))
	return m
}

func (s *stack) pay(region, key string) string {
	s.t.Helper()
	got := call(nil, http.MethodPost, "http://"+s.ports["agent-"+region+":8080"]+"/payments", `{"cents": 500}`, "Idempotency-Key", key)
	if got.status != http.StatusCreated {
		s.t.Fatalf("paying %s in %s: %v", key, region, got)
	}
	return got.body
}

func TestComposeStackReplaysARetryAndRefundsADoubleCharge(t *testing.T) {
	t.Parallel()
	s := &stack{t: t, project: loadCompose(t), ports: ports{}, databases: map[string]*pgtest.DB{}, crossings: map[crossing]*loopback.Link{}}
	idemesh, payments := meshtest.Binary(t), filepath.Join(t.TempDir(), "payments")
	succeed(t, exec.Command("go", "-C", root, "build", "-buildvcs=false", "-o", payments, "./deploy/compose/payments"))
	prometheus := s.up("prometheus", "prometheus", "--config.file=/etc/prometheus/prometheus.yml", "--web.listen-address=0.0.0.0:9090")
	for _, region := range composeRegions {
		s.startDatabase(region)
	}
	agents := map[string]*machine{}
	for _, region := range composeRegions {
		m, step := s.container("migrate-" + region)
		succeed(t, m.command(idemesh, step.Command...))
		s.up("payments-"+region, payments)
		agents[region] = s.up("agent-"+region, idemesh)
	}
	us, eu := s.databases["us-east"], s.databases["eu-west"]
	awaitPage(t, nil, agents["eu-west"].localize("http://127.0.0.1:7070/metrics"), meshWith("us-east", "ap-south")...)

	first := s.pay("us-east", "order-1")
	wait.Equal(t, "the key in eu-west", 1, func() int {
		return pgtest.Value[int](eu, "SELECT count(*) FROM idempotency_keys WHERE state = 'completed'")
	})
	if retry := s.pay("eu-west", "order-1"); retry != first {
		t.Errorf("the retry got %s, not %s", retry, first)
	}

	for _, proxy := range s.linksOf("eu-west") {
		proxy.Cut()
	}
	if s.pay("us-east", "order-2") == s.pay("eu-west", "order-2") {
		t.Fatal("the regions still hear each other")
	}
	if status := succeed(t, agents["eu-west"].command(idemesh, "status", "--json")); !strings.Contains(status, `"leading": true`) {
		t.Errorf("during the cut, the agent's container shows %s", status)
	}
	for _, proxy := range s.linksOf("eu-west") {
		if err := proxy.Heal(); err != nil {
			t.Fatal(err)
		}
	}
	wait.Equal(t, "the refund", 500, func() int { return pgtest.Value[int](us, "SELECT sum(refunded)::int FROM charges") })

	awaitPage(t, nil, prometheus.localize("http://127.0.0.1:9090/api/v1/query?query=instance:idemesh_leader:info"), composeRegions...)
}
