package verify

import (
	"context"
	"errors"
	"slices"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

// examples is how many differing keys a report names for each pair of regions.
const examples = 20

// Report is the outcome of comparing a whole mesh.
type Report struct {
	// Equal is set if every region was reached and has the same tables, and no difference is left.
	Equal bool   `json:"equal"`
	Pairs []Pair `json:"pairs"`
	// Tables has each region's labels. Two regions are compared on those that both have.
	Tables map[string][]string `json:"tables"`
	// Repaired counts the differences that were merged before the comparison in Pairs.
	Repaired    int           `json:"repaired"`
	Unreachable []Unreachable `json:"unreachable"`
}

// Pair is the comparison of two regions.
type Pair struct {
	Regions   [2]string    `json:"regions"`
	Compared  int64        `json:"compared"`
	Differing int          `json:"differing"`
	Examples  []Difference `json:"examples"`
}

// Unreachable is a region that could not be compared.
type Unreachable struct {
	Region string `json:"region"`
	Error  string `json:"error"`
}

// Mesh compares every region with the first that answers, starting with this
// one. With repair it merges each differing key from all regions into all, and compares again.
func Mesh(ctx context.Context, cfg *config.Config, repair bool) (Report, error) {
	report := Report{Tables: map[string][]string{}, Pairs: []Pair{}, Unreachable: []Unreachable{}}
	node, err := peer.FromConfig(cfg)
	if err != nil {
		return report, err
	}
	defer node.Close()
	pool, err := db.Connect(ctx, cfg.Local().Database)
	if err != nil {
		return report, err
	}
	defer pool.Close()
	v, regions := &Verifier{Config: cfg, Node: node}, cfg.LocalFirst()
	if v.Store, err = ledger.OpenStore(ctx, pool, ledger.StoreOptions{Region: cfg.Region, Lease: cfg.Lease}); err != nil {
		report.Unreachable, regions = append(report.Unreachable, Unreachable{cfg.Region, err.Error()}), regions[1:]
	}
	for {
		err := v.compareAll(ctx, regions, repair, &report)
		lost, isLost := errors.AsType[regionError](err)
		if !isLost || ctx.Err() != nil {
			return report, err
		}
		report.Unreachable = append(report.Unreachable, Unreachable{lost.region, lost.Error()})
		regions = slices.DeleteFunc(slices.Clone(regions), func(region string) bool { return region == lost.region })
	}
}

func (v *Verifier) compareAll(ctx context.Context, regions []string, repair bool, report *Report) error {
	// A silent region is found before any other has been read.
	for _, region := range regions {
		o, err := ask(ctx, v, readOutline, region, struct{}{})
		if err != nil {
			return err
		}
		report.Tables[region] = o.Tables
	}
	sameTables := !slices.ContainsFunc(regions, func(region string) bool { return !slices.Equal(report.Tables[region], report.Tables[regions[0]]) })
	for i := 1; repair && i < len(regions); i++ {
		_, err := v.compare(ctx, [2]string{regions[0], regions[i]}, func(found []Difference) error {
			report.Repaired += len(found)
			return v.exchange(ctx, slices.DeleteFunc(slices.Clone(regions), func(region string) bool {
				return !slices.Contains(report.Tables[region], found[0].Table)
			}), found)
		})
		if err != nil {
			return err
		}
	}
	report.Pairs, report.Equal = report.Pairs[:0], len(report.Unreachable) == 0 && sameTables
	for i := 1; i < len(regions); i++ {
		pair := Pair{Regions: [2]string{regions[0], regions[i]}, Examples: []Difference{}}
		compared, err := v.compare(ctx, pair.Regions, func(found []Difference) error {
			pair.Differing += len(found)
			pair.Examples = append(pair.Examples, found[:min(len(found), examples-len(pair.Examples))]...)
			return nil
		})
		if err != nil {
			return err
		}
		pair.Compared = compared
		report.Pairs, report.Equal = append(report.Pairs, pair), report.Equal && pair.Differing == 0
	}
	return nil
}

func (v *Verifier) exchange(ctx context.Context, regions []string, found []Difference) error {
	for _, to := range regions {
		for _, from := range regions {
			if from == to {
				continue
			}
			if _, err := ask(ctx, v, pullKeys, to, pullOrder{from, keysOf(found)}); err != nil {
				return err
			}
		}
	}
	return nil
}
