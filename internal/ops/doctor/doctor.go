// Package doctor checks whether a mesh can work, and says how to fix what it
// finds. It connects as the agents do, and leaves nothing changed.
package doctor

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/keytable/sample"
)

// Level is how bad a finding is.
type Level string

// A Problem keeps idemesh from working. A Warning may be intended, or is a step not yet taken.
const (
	OK      Level = "ok"
	Warning Level = "warning"
	Problem Level = "problem"
)

// Finding is one result of one check.
type Finding struct {
	Region string `json:"region"`
	Check  string `json:"check"`
	Level  Level  `json:"level"`
	// Detail gives the cause and the fix.
	Detail string `json:"detail,omitempty"`
}

// Report has this region's findings first.
type Report struct {
	Problems int       `json:"problems"`
	Warnings int       `json:"warnings"`
	Findings []Finding `json:"findings"`
}

// checkTimeout bounds each check, so that a link that hangs is a finding.
const checkTimeout = 20 * time.Second

// visit is the examination of one region.
type visit struct {
	cfg      *config.Config
	region   string
	version  string
	findings []Finding
	// check is the name of the one that is running.
	check string

	// These are set as far as the checks have come.
	conn      *pgx.Conn
	role      string
	identity  *keytable.Identity
	table     *keytable.Table
	rows      *sample.Sample
	clock     *clockReading
	sequences []string
	encoding  string
	paused    bool
	// takesCalls is set for a peer whose agent has answered a signed call.
	takesCalls bool
}

// Examine checks every region at once, and then each against this one. version is this program's.
func Examine(ctx context.Context, cfg *config.Config, version string) Report {
	var visits []*visit
	var all sync.WaitGroup
	for _, region := range cfg.LocalFirst() {
		v := &visit{cfg: cfg, region: region, version: version}
		visits = append(visits, v)
		all.Go(func() { v.examine(ctx) })
	}
	all.Wait()
	var report Report
	for _, v := range visits {
		if v == visits[0] {
			v.run(ctx, "quorum", v.checkQuorum)
			v.checkRequests(ctx)
		} else {
			v.compare(ctx, visits[0])
		}
		report.Findings = append(report.Findings, v.findings...)
	}
	for _, finding := range report.Findings {
		switch finding.Level {
		case Problem:
			report.Problems++
		case Warning:
			report.Warnings++
		}
	}
	return report
}

func (v *visit) examine(ctx context.Context) {
	defer v.run(ctx, "agent", v.checkAgent)
	defer v.run(ctx, "standbys", v.checkStandbys)
	if !v.run(ctx, "connection", v.connect) {
		return
	}
	defer v.conn.Close(ctx)
	v.run(ctx, "pooler", v.checkPooler)
	v.run(ctx, "server", v.checkServer)
	v.run(ctx, "replication", v.checkReplication)
	v.run(ctx, "wal", v.checkRetention)
	v.run(ctx, "synchronous", v.checkSynchronous)
	v.run(ctx, "encoding", v.checkEncoding)
	if !v.run(ctx, "migration", v.checkMigration) {
		return
	}
	if v.identity != nil {
		v.run(ctx, "mesh", v.checkMesh)
		v.run(ctx, "link", v.checkLink)
	}
	if v.run(ctx, "table", v.checkTable); v.table == nil {
		return
	}
	v.run(ctx, "row_security", func(ctx context.Context) error { return v.table.CheckRowSecurity(ctx, v.conn) })
	if v.identity != nil {
		v.run(ctx, "privileges", v.checkPrivileges)
	}
	v.checkRows(ctx)
	if v.cfg.Gateway.Enforces() {
		v.run(ctx, "enforce", func(context.Context) error { return claim.Check(v.table) })
	}
	v.run(ctx, "unique_keys", v.checkUniqueKeys)
	v.run(ctx, "triggers", v.checkTriggers)
	v.run(ctx, "foreign_keys", v.checkForeignKeys)
}

// run counts a check's error as a problem, and reports whether there was none.
func (v *visit) run(ctx context.Context, name string, check func(context.Context) error) bool {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	v.check = name
	err := check(ctx)
	if err != nil {
		v.note(Problem, "%v", err)
	}
	if !slices.ContainsFunc(v.findings, func(f Finding) bool { return f.Check == name }) {
		v.note(OK, "")
	}
	return err == nil
}

func (v *visit) note(level Level, format string, args ...any) {
	v.findings = append(v.findings, Finding{v.region, v.check, level, fmt.Sprintf(format, args...)})
}
