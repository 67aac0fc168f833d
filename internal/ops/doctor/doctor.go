// Package doctor checks whether a mesh can work, and says how to fix what it
// finds. It connects to this region's database as the agent does, asks each
// peer's agent to do the same there, and leaves nothing changed.
package doctor

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/keytable/sample"
	"github.com/idemesh/idemesh/internal/regionstatus"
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
	cfg     *config.Config
	region  string
	version string
	// askedBy is the region whose doctor wants to know.
	askedBy string
	// check is the name of the one that is running.
	check string
	result

	// These are set as far as the checks have come.
	agent     *regionstatus.Region
	conn      *pgx.Conn
	role      string
	identity  *keytable.Identity
	table     *keytable.Table
	rows      *sample.Sample
	sequences []string
	// upToDate is set once the database has this release's schema.
	upToDate bool
}

// result is a region's findings, and what is compared with other regions as far as it could be read.
type result struct {
	Findings []Finding         `json:"findings"`
	Clock    *clockReading     `json:"clock"`
	Encoding string            `json:"encoding"`
	Mapping  *keytable.Mapping `json:"mapping"`
	Columns  []keytable.Column `json:"columns"`
	// Compensation has some settings of that section, in words.
	Compensation map[string]string `json:"compensation"`
}

// Examine checks every region at once, and then each against this one. version is this program's.
func Examine(ctx context.Context, cfg *config.Config, version string) Report {
	here := &visit{cfg: cfg, region: cfg.Region, version: version, askedBy: cfg.Region}
	var peers []*visit
	var all sync.WaitGroup
	for _, region := range cfg.Peers() {
		v := &visit{cfg: cfg, region: region, version: version}
		peers = append(peers, v)
		all.Go(func() { v.askPeer(ctx) })
	}
	here.examine(ctx, func(ctx context.Context) (*regionstatus.Region, error) {
		return admin.Get[*regionstatus.Region](ctx, cfg, regionstatus.Path)
	})
	here.run(ctx, "quorum", here.checkQuorum)
	all.Wait()
	report := Report{Findings: here.Findings}
	for _, v := range peers {
		v.compare(ctx, here)
		report.Findings = append(report.Findings, v.Findings...)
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

// examine checks the configuration's own region.
func (v *visit) examine(ctx context.Context, status StatusFunc) {
	v.run(ctx, "agent", func(ctx context.Context) error { return v.checkAgent(ctx, status) })
	if v.run(ctx, "connection", v.connect) {
		v.examineDatabase(ctx)
		db.Close(v.conn)
	}
	v.run(ctx, "standbys", v.checkStandbys)
	v.checkRequests(ctx)
	v.checkProvider(ctx)
	v.checkTrial()
}

func (v *visit) examineDatabase(ctx context.Context) {
	v.run(ctx, "pooler", v.checkPooler)
	v.run(ctx, "server", v.checkServer)
	v.run(ctx, "synchronous", v.checkSynchronous)
	v.run(ctx, "replication", v.checkReplication)
	v.run(ctx, "functions", v.checkFunctions)
	v.run(ctx, "wal", v.checkRetention)
	v.run(ctx, "encoding", v.checkEncoding)
	if !v.run(ctx, "migration", v.checkMigration) {
		return
	}
	if v.upToDate {
		v.checkStatus(ctx)
	}
	if v.run(ctx, "table", v.checkTable); v.table == nil {
		return
	}
	v.Mapping, v.Columns = &v.table.Mapping, v.table.Columns
	v.run(ctx, "row_security", func(ctx context.Context) error { return v.table.CheckRowSecurity(ctx, v.conn) })
	if v.upToDate {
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
	if !slices.ContainsFunc(v.Findings, func(f Finding) bool { return f.Check == name }) {
		v.note(OK, "")
	}
	return err == nil
}

func (v *visit) note(level Level, format string, args ...any) {
	v.Findings = append(v.Findings, Finding{v.region, v.check, level, fmt.Sprintf(format, args...)})
}
