package doctor

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/feed"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
	"github.com/idemesh/idemesh/internal/regionstatus"
)

// StatusFunc returns what a region's agent reports.
type StatusFunc func(context.Context) (*regionstatus.Region, error)

func (v *visit) checkAgent(ctx context.Context, ask StatusFunc) error {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout/2)
	defer cancel()
	status, err := ask(ctx)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	switch {
	case untrusted:
		v.note(Warning, "%s gives no status: %v; give it a tls.cert that names that host, from an authority in tls.ca", admin.URL(v.cfg), err)
		return nil
	case err != nil || status == nil:
		v.note(Warning, "%s gives no status: %v; if it is not started yet, run: idemesh run --region %s", admin.URL(v.cfg), err, v.region)
		return nil
	case status.Region != v.region || status.Agent == nil:
		return fmt.Errorf("%s is the agent of region %q; correct regions.%s.agent", admin.URL(v.cfg), status.Region, v.region)
	case status.Agent.Version != v.version:
		v.note(Warning, "it runs version %s, and this is %s; finish the upgrade", status.Agent.Version, v.version)
	}
	if stale := status.Agent.StaleConfig; stale != "" {
		v.note(Warning, "%s", stale)
	}
	v.agent = status
	for _, p := range status.Peers {
		// Without capture no peer is read, and that is a finding of its own.
		if p.State == feed.Down && status.Capture.Error == "" {
			v.note(Problem, "it cannot read %s: %s", p.Region, p.Error)
		}
	}
	return nil
}

func (v *visit) checkStatus(ctx context.Context) {
	var status replicate.Status
	if !v.run(ctx, "mesh", func(ctx context.Context) (err error) {
		if status, err = replicate.ReadStatus(ctx, v.conn, v.cfg.LagSLO); err == nil {
			v.checkMesh(status)
		}
		return err
	}) {
		return
	}
	if v.agent != nil {
		status.Capture.Error = v.agent.Capture.Error
	}
	v.run(ctx, "capture", func(context.Context) error {
		if trouble := status.CaptureTrouble(); trouble != nil && trouble.Cause != "" {
			v.note(Problem, "it %s", trouble)
		} else if trouble != nil {
			v.note(Warning, "it %s", trouble)
		}
		return nil
	})
}

// checkMesh holds what a database knows of the other regions against the configuration.
func (v *visit) checkMesh(status replicate.Status) {
	listed := []string{v.region}
	for _, p := range status.Peers {
		if _, configured := v.cfg.Regions[p.Region]; configured {
			listed = append(listed, p.Region)
		} else {
			v.note(Problem, "compensations wait for region %s, which is not in the configuration; add it again, or run: idemesh region remove %[1]s", p.Region)
		}
	}
	for _, region := range slices.Compact(slices.Sorted(slices.Values(append(v.cfg.Peers(), v.askedBy)))) {
		if !slices.Contains(listed, region) {
			v.note(Problem, "%s does not count %s among its regions; add it to the configuration there and reload that agent, or take a removed region out of this one", v.region, region)
		}
	}
	for _, slot := range status.Slots {
		if slot.Region == "" {
			v.note(Problem, "an earlier release has left slot %s, which keeps %d bytes of WAL; run: SELECT pg_drop_replication_slot(%s)", slot.Name, slot.RetainedBytes, keytable.Literal(slot.Name))
		}
	}
	if status.SetAside > 0 {
		v.note(Problem, "%d keys are set aside, the oldest because: %s; remove the cause, and the agent stores them by itself", status.SetAside, status.SetAsideCause)
	}
}

func (v *visit) checkQuorum(context.Context) error {
	if warning := quorum.Warning(len(v.cfg.Regions)); warning != "" {
		v.note(Warning, "%s", warning)
	}
	return nil
}
