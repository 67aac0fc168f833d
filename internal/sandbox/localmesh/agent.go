package localmesh

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/idemesh/idemesh/internal/agent"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

type runningAgent struct {
	interrupt, reload func()
	process           *os.Process // nil for an agent in this process
	exited            chan struct{}
	err               error // set before exited closes
}

// Start launches the agent and waits until it is ready.
func (r *Region) Start(ctx context.Context) error {
	if err := r.Launch(); err != nil {
		return err
	}
	running := r.agent
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	return wait.Until(ctx, func() error {
		select {
		case <-running.exited:
			cancel(errors.Join(errors.New("the agent exited"), running.err))
			r.agent = nil
			return ctx.Err()
		default:
			_, err := r.Get(ctx, "/readyz")
			return err
		}
	})
}

// Launch starts the agent from its configuration file, and does not wait.
func (r *Region) Launch() error {
	if r.agent != nil {
		return errors.New("the agent is already running")
	}
	file, err := r.ConfigFile()
	if err != nil {
		return err
	}
	log, err := os.OpenFile(r.LogFile(), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	running := &runningAgent{exited: make(chan struct{})}
	launch := r.launchHere
	if r.Binary != "" {
		launch = r.launchChild
	}
	run, err := launch(running, file, log)
	if err != nil {
		return errors.Join(err, log.Close())
	}
	go func() {
		running.err = errors.Join(run(), log.Close())
		close(running.exited)
	}()
	r.agent = running
	return nil
}

func (r *Region) launchHere(running *runningAgent, file string, log io.Writer) (run func() error, err error) {
	region := r.Config.Region
	load := func() (*config.Config, error) { return config.Load(file, region) }
	cfg, err := load()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	reload := make(chan os.Signal, 1)
	running.interrupt, running.reload = cancel, func() { reload <- syscall.SIGHUP }
	options := agent.Options{Config: cfg, Load: load, Reload: reload, Logger: slog.New(slog.NewTextHandler(log, nil)), Version: r.mesh.options.Version}
	return func() error { return agent.Run(ctx, options) }, nil
}

// launchChild keeps the child in this process group, so that Ctrl-C reaches it.
func (r *Region) launchChild(running *runningAgent, file string, log io.Writer) (run func() error, err error) {
	cmd := exec.Command(r.Binary, "run", "--config", file, "--region", r.Config.Region)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = diesWithParent()
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	running.process = cmd.Process
	running.interrupt = func() { _ = cmd.Process.Signal(syscall.SIGTERM) }
	running.reload = func() { _ = cmd.Process.Signal(syscall.SIGHUP) }
	return cmd.Wait, nil
}

var reloadOutcome = regexp.MustCompile(`(configuration reloaded|cannot reload the configuration).*\n`)

// Reload has the running agent take on Config. If it refuses, the error is what it logged.
func (r *Region) Reload(ctx context.Context) error {
	if _, err := r.ConfigFile(); err != nil {
		return err
	}
	before, outcome := len(r.Log()), ""
	r.agent.reload()
	err := wait.Until(ctx, func() error {
		if outcome = reloadOutcome.FindString(r.Log()[before:]); outcome == "" {
			return errors.New("the agent has not reloaded")
		}
		return nil
	})
	if strings.HasPrefix(outcome, "cannot") {
		return errors.New(outcome)
	}
	return err
}

// Stop shuts the agent down, if it runs, and returns its error.
func (r *Region) Stop() error {
	running := r.agent
	if running == nil {
		return nil
	}
	r.agent = nil
	running.interrupt()
	select {
	case <-running.exited:
		return running.err
	case <-time.After(wait.Patience):
		return fmt.Errorf("the agent of %s did not stop within %v", r.Name, wait.Patience)
	}
}

// Kill ends the agent with SIGKILL. It fails if the agent had already ended.
func (r *Region) Kill() error {
	process := r.Process()
	if process == nil {
		return errors.New("only an agent that runs as a child process can be killed")
	}
	err := process.Kill()
	<-r.agent.exited
	r.agent = nil
	return err
}

// Process returns the agent's process, or nil unless it runs as a child.
func (r *Region) Process() *os.Process {
	if r.agent == nil {
		return nil
	}
	return r.agent.process
}

// Get fetches a path from the agent. Any status but 200 is an error.
func (r *Region) Get(ctx context.Context, path string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, r.AgentURL()+path, nil)
	if err != nil {
		return nil, err
	}
	request.Close = true
	if r.Config.AdminToken != "" {
		request.Header.Set("Authorization", "Bearer "+r.Config.AdminToken)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("GET %s: %s: %s", path, response.Status, body)
	}
	return body, err
}
