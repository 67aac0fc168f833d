package doctor

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

const (
	examineCall = "doctor"
	// examineTimeout leaves a peer time to say which of its checks hang.
	examineTimeout = 6 * checkTimeout
)

// answer is a peer's examination of itself.
type answer struct {
	result
	// Took is how long that lasted, and Ended is when it was over, by the clock of the agent's machine.
	Took  time.Duration `json:"took"`
	Ended time.Time     `json:"ended"`
}

// AnswerPeers has an agent examine its region for the other regions. They send their version.
func AnswerPeers(node *peer.Node, cfg *config.Config, status StatusFunc) {
	peer.Handle(node, examineCall, func(ctx context.Context, from, version string) (answer, error) {
		v, began := &visit{cfg: cfg, region: cfg.Region, version: version, askedBy: from}, time.Now()
		v.examine(ctx, status)
		return answer{v.result, time.Since(began), time.Now()}, nil
	})
}

func (v *visit) askPeer(ctx context.Context) {
	v.check = "agent"
	node, err := peer.FromConfig(v.cfg)
	if err != nil {
		v.note(Problem, "%v", err)
		return
	}
	defer node.Close()
	pinging, cancel := context.WithTimeout(ctx, checkTimeout/2)
	defer cancel()
	if err := node.Ping(pinging, v.region); err != nil {
		v.noteUnanswered(err)
		return
	}
	if err := v.fetchResult(ctx, node); err != nil {
		v.noteUnanswered(err)
	}
	if len(v.cfg.Gateway.Routes) > 0 {
		v.run(ctx, "keys", func(ctx context.Context) error { return v.checkKeys(ctx, node) })
	}
}

func (v *visit) fetchResult(ctx context.Context, node *peer.Node) error {
	ctx, cancel := context.WithTimeout(ctx, examineTimeout)
	defer cancel()
	asked := time.Now()
	theirs, err := peer.Call[answer](ctx, node, v.region, examineCall, v.version)
	if err != nil {
		return err
	}
	v.result = theirs.result
	if v.Clock != nil {
		oneWay := (time.Since(asked) - theirs.Took) / 2
		v.Clock.Ahead += time.Until(theirs.Ended) + oneWay
		v.Clock.GiveOrTake += oneWay
	}
	return nil
}

// noteUnanswered only warns of a silent agent, as regions are set up one at a time. If this region's agent misses it, that is a problem here.
func (v *visit) noteUnanswered(err error) {
	address := v.cfg.Regions[v.region].Agent
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	switch {
	case untrusted:
		v.note(Problem, "%v; name the authority that signed it in tls.ca, and the host that it is for in regions.%s.agent", err, v.region)
	case errors.Is(err, peer.ErrSignatureRefused):
		v.note(Problem, "%s: %v; every region needs the same secret, and regions.%s.agent must be that region's agent", address, err, v.region)
	case errors.Is(err, peer.ErrCertificateRefused):
		v.note(Problem, "%s: %v", address, err)
	case errors.Is(err, peer.ErrUnknownCall):
		v.note(Warning, "%s runs an earlier release or is no agent, so the region was not checked; finish the upgrade, or correct regions.%s.agent", address, v.region)
	default:
		v.note(Warning, "%s does not answer, so the region was not checked: %s; run `idemesh doctor` there, and if its agent is not started yet: idemesh run --region %s", address, refusal(err), v.region)
	}
}

// maxSkew is where the completion that stands may no longer be the one that a client saw last.
const maxSkew = time.Second

func (v *visit) compare(ctx context.Context, here *visit) {
	if v.Clock != nil && here.Clock != nil {
		v.run(ctx, "clock", func(context.Context) error {
			v.compareClocks(here)
			return nil
		})
	}
	if v.Encoding != "" && here.Encoding != "" && v.Encoding != here.Encoding {
		v.check = "encodings"
		v.note(Warning, "its database is %s, and that of %s is %s; a row that one of them cannot hold is set aside there, so use UTF8 in both", v.Encoding, here.region, here.Encoding)
	}
	v.check = "compensation"
	v.compareCompensation(here)
	if v.Tables == nil || here.Tables == nil {
		return
	}
	if theirs, ours := slices.Sorted(maps.Keys(v.Tables)), slices.Sorted(maps.Keys(here.Tables)); !slices.Equal(theirs, ours) {
		v.check = "tables"
		v.note(Warning, "it has the tables %q, and %s has %q; a table's keys hold only among the regions that have it, so give both the same tables", theirs, here.region, ours)
	}
	for _, v.mapping = range v.cfg.Mappings() {
		if theirs, ours := v.Tables[v.mapping.Label()], here.Tables[v.mapping.Label()]; theirs.Mapping != nil && ours.Mapping != nil {
			v.run(ctx, "mapping", func(context.Context) error { return v.compareTables(here) })
		}
	}
}

func (v *visit) compareClocks(here *visit) {
	skew := (v.Clock.Ahead - here.Clock.Ahead).Abs()
	if skew-v.Clock.GiveOrTake-here.Clock.GiveOrTake > maxSkew {
		v.note(Warning, "its database's clock is %v from that of %s, which shifts expiries and who wins a race; run NTP on both servers", skew.Round(100*time.Millisecond), here.region)
	}
}

func (v *visit) compareTables(here *visit) error {
	of := func(region *visit) shape { return region.Tables[v.mapping.Label()] }
	for _, pair := range [][2]*visit{{here, v}, {v, here}} {
		v.compareRedaction(pair[0], pair[1])
		for _, column := range of(pair[0]).Columns {
			switch at := slices.IndexFunc(of(pair[1]).Columns, func(c keytable.Column) bool { return c.Name == column.Name }); {
			case at < 0:
				v.note(Warning, "only %s has column %q; its values wait in %s until you add it there", pair[0].region, column.Name, pair[1].region)
			case pair[0] == here && of(v).Columns[at].FullType != column.FullType:
				v.note(Warning, "column %q is %s, but %s in %s; a value that does not fit is set aside, so give both one type", column.Name, of(v).Columns[at].FullType, column.FullType, here.region)
			}
		}
	}
	if difference := of(v).Mapping.Disagreement(*of(here).Mapping); difference != "" {
		return fmt.Errorf("%s in %s; give both regions the same table section and run `idemesh migrate`", difference, here.region)
	}
	return nil
}
