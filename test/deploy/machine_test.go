package deploy

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const root = "../.."

func must[V any](value V, err error) V {
	if err != nil {
		panic(err)
	}
	return value
}

func read(path ...string) string { return string(must(os.ReadFile(filepath.Join(path...)))) }

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(text), 0o755); err != nil {
		t.Fatal(err)
	}
}

// succeed runs a command to its end and returns what it printed.
func succeed(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return string(out)
}

// ports gives each address of a deployment a loopback one.
type ports map[string]string

func (p ports) of(t *testing.T, address string) string {
	if p[address] == "" {
		reserved := must(loopback.ReservePort())
		t.Cleanup(reserved.Release)
		p[address] = reserved.Addr()
	}
	return p[address]
}

// machine stands for a container or a host: it has its own files, environment and names.
type machine struct {
	t       *testing.T
	dir     string
	env     []string
	resolve func(host, port string) string
}

func newMachine(t *testing.T, resolve func(host, port string) string) *machine {
	return &machine{t: t, dir: t.TempDir(), resolve: resolve}
}

var hostPort = regexp.MustCompile(`[a-z0-9][a-z0-9.-]*:\d{4}\b`)

// localize rewrites the addresses in text, and its paths under /etc.
func (m *machine) localize(text string) string {
	text = hostPort.ReplaceAllStringFunc(text, func(address string) string {
		host, number, _ := strings.Cut(address, ":")
		return m.resolve(host, number)
	})
	return strings.ReplaceAll(text, "/etc/", m.dir+"/etc/")
}

func (m *machine) install(path, text string) { write(m.t, m.dir+path, m.localize(text)) }

func (m *machine) setenv(name, value string) { m.env = append(m.env, name+"="+m.localize(value)) }

func (m *machine) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program)
	for _, arg := range args {
		cmd.Args = append(cmd.Args, m.localize(arg))
	}
	cmd.Dir, cmd.Env = m.dir, append([]string{"HOME=" + m.dir}, m.env...)
	return cmd
}

// start runs a server until stop or the test's end, when SIGTERM must end it cleanly.
func (m *machine) start(program string, args ...string) (stop func()) {
	cmd := m.command(program, args...)
	var log strings.Builder
	cmd.Stdout, cmd.Stderr = &log, &log
	if err := cmd.Start(); err != nil {
		m.t.Fatal(err)
	}
	stop = sync.OnceFunc(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		defer time.AfterFunc(wait.Patience, func() { _ = cmd.Process.Kill() }).Stop()
		if err := cmd.Wait(); err != nil || m.t.Failed() {
			m.t.Errorf("%s ended with %v:\n%s", cmd, err, &log)
		}
	})
	m.t.Cleanup(stop)
	return stop
}

type answer struct {
	status int
	body   string
}

// call makes a request with headers given as name, value. No answer is status 0.
func call(trust *tls.Config, method, url, body string, headers ...string) answer {
	request := must(http.NewRequest(method, url, strings.NewReader(body)))
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	client := http.Client{Timeout: wait.Patience, Transport: &http.Transport{TLSClientConfig: trust, DisableKeepAlives: true}}
	response, err := client.Do(request)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return answer{response.StatusCode, string(text)}
}

// awaitPage waits until url answers 200 with all the wanted texts.
func awaitPage(t *testing.T, trust *tls.Config, url string, want ...string) {
	t.Helper()
	wait.NoError(t, url, func() error {
		got := call(trust, http.MethodGet, url, "")
		if got.status != http.StatusOK {
			return fmt.Errorf("status %d: %s", got.status, got.body)
		}
		for _, text := range want {
			if !strings.Contains(got.body, text) {
				return fmt.Errorf("no %s", text)
			}
		}
		return nil
	})
}

// imageConfig is where the Dockerfile has the agent look for its configuration.
func imageConfig() string {
	return regexp.MustCompile(`ENV IDEMESH_CONFIG=(\S+)`).FindStringSubmatch(read(root, "deploy/Dockerfile"))[1]
}

// meshWith lists the metrics of an agent that replicates from the peers and gossips with them.
func meshWith(peers ...string) (metrics []string) {
	for _, peer := range peers {
		metrics = append(metrics, `idemesh_stream_up{peer="`+peer+`"} 1`, `idemesh_gossip_alive{peer="`+peer+`"} 1`)
	}
	return metrics
}
