package agent

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// reloadTimeout bounds what a reload asks of the database and the peers.
const reloadTimeout = 30 * time.Second

var errReloadHangs = fmt.Errorf("the database has not answered within %s", reloadTimeout)

func (p *process) awaitReloads() {
	for {
		select {
		case <-p.life.Done():
			return
		case <-p.options.Reload:
		}
		if changed, err := p.reload(); err != nil {
			p.refused.Store(&err)
			p.options.Logger.Error("cannot reload the configuration; nothing has changed", "error", err)
		} else {
			p.refused.Store(nil)
			p.options.Logger.Info("configuration reloaded", "changed", changed)
		}
	}
}

// reload builds a second agent behind the same listeners, and retires the first. While both
// run they are two agents of one region, which leases, grants and the leader's lock allow for anyway.
func (p *process) reload() (changed []string, err error) {
	old := p.current.Load()
	cfg, changed, err := old.readFile()
	if err != nil || len(changed) == 0 {
		return nil, err
	}
	next, err := p.newAgent(cfg)
	ctx, cancel := context.WithCancelCause(p.life)
	next.closers = append(next.closers, func() { cancel(nil) }) // Pools go on connecting under ctx.
	defer time.AfterFunc(reloadTimeout, func() { cancel(errReloadHangs) }).Stop()
	if err == nil {
		err = next.assemble(ctx)
	}
	if err != nil {
		defer next.close()
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	p.grace.Store(max(p.grace.Load(), int64(next.gateway.Grace())))
	old.stop()
	next.start()
	p.group.Go(func() error {
		old.requests.Lock() // For good.
		old.running.Wait()
		old.close()
		old.Logger.Info("the requests from before a reload have finished")
		return nil
	})
	return changed, nil
}

// readFile returns the file as it is now, and the sections in which that differs from what runs.
func (a *agent) readFile() (cfg *config.Config, changed []string, err error) {
	if a.options.Load == nil {
		return a.Config, nil, nil
	}
	if cfg, err = a.options.Load(); err != nil {
		return nil, nil, err
	}
	if fixed := a.Config.NeedRestart(cfg); len(fixed) > 0 {
		return nil, nil, fmt.Errorf("a change of %s needs a restart", strings.Join(fixed, ", "))
	}
	if conflict := requestkey.SchemeOf(cfg).Conflict(requestkey.SchemeOf(a.Config)); conflict != "" {
		return nil, nil, fmt.Errorf("%s which runs, so a retry would be a new key and run again; set it back, or stop every agent to change it", conflict)
	}
	return cfg, a.Config.Differences(cfg), nil
}

// staleness says how the file differs from what runs, and what to do. It is empty if they agree.
func (a *agent) staleness() string {
	_, changed, err := a.readFile()
	switch refused := a.refused.Load(); {
	case err != nil:
		return "its file cannot be reloaded: " + err.Error()
	case len(changed) == 0:
		return ""
	case refused != nil:
		return fmt.Sprintf("its file differs from what runs in %s, and the last reload failed: %v; mend that, and send it SIGHUP", strings.Join(changed, ", "), *refused)
	}
	return fmt.Sprintf("its file differs from what runs in %s; send it SIGHUP", strings.Join(changed, ", "))
}
