package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/test/release"
)

// contender is one way of replicating the table.
type contender struct {
	name string
	// binary is set for a build of idemesh.
	binary string
}

var (
	native    = contender{name: "native"}
	pglogical = contender{name: "pglogical"}
	// bare is the table with no replication.
	bare = contender{name: "bare table"}
)

// lastRelease stamps rows with a trigger, and its agents read their peers' databases.
const lastRelease = "last"

func (c contender) isMesh() bool { return c.binary != "" }

func (c contender) isLast() bool { return c.name == lastRelease }

// meshes returns the contenders that are builds of idemesh.
func (b *bench) meshes() []contender {
	return slices.DeleteFunc(slices.Clone(b.contenders), func(c contender) bool { return !c.isMesh() })
}

func chooseContenders(ctx context.Context, subject contender, list string) ([]contender, error) {
	if _, err := exec.LookPath(subject.binary); err != nil {
		return nil, fmt.Errorf("%w; run make build, or set -binary", err)
	}
	all := []contender{subject}
	for _, name := range strings.FieldsFunc(list, func(r rune) bool { return r == ',' }) {
		switch name {
		case native.name:
			all = append(all, native)
		case pglogical.name:
			if loadPglogical(ctx) != nil {
				fmt.Println("pglogical is left out, as this Postgres cannot load it")
				continue
			}
			all = append(all, pglogical)
		case lastRelease:
			self, err := os.Executable()
			if err != nil {
				return nil, err
			}
			binary, err := release.Build(ctx, release.Second, filepath.Dir(self))
			if err != nil {
				return nil, err
			}
			all = append(all, contender{name, binary})
		default:
			if _, err := exec.LookPath(name); err != nil || !strings.Contains(name, "/") {
				return nil, fmt.Errorf("no contender %q; give last, native, pglogical or the path of an idemesh command", name)
			}
			all = append(all, contender{name, name})
		}
	}
	return all, nil
}
