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
	// Table is the label of the one that the check is about, unless that is the default one.
	Table string `json:"table,omitempty"`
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
	agent  *regionstatus.Region
	conn   *pgx.Conn
	role   string
	stored keytable.Identities
	// upToDate is set once the database has this release's schema.
	upToDate bool
	subject
}

// subject is the table that is being examined, as far as its checks have come.
type subject struct {
	// mapping is the configuration's.
	mapping   keytable.Mapping
	identity  *keytable.Identity
	table     *keytable.Table
	rows      *sample.Sample
	sequences []string
}

// shape is what regions compare of a table. It is zero for one that could not be read.
type shape struct {
	Mapping *keytable.Mapping `json:"mapping"`
	Columns []keytable.Column `json:"columns"`
}

// result is a region's findings, and what is compared with other regions as far as it could be read.
type result struct {
	Findings []Finding     `json:"findings"`
	Clock    *clockReading `json:"clock"`
	Encoding string        `json:"encoding"`
	// Tables has the configuration's by label, once the database has been read.
	Tables map[string]shape `json:"tables"`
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
	if len(v.cfg.Gateway.Routes) > 0 {
		v.run(ctx, "gateway", v.checkGateway)
	}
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
	v.Tables = map[string]shape{}
	for _, m := range v.cfg.Mappings() {
		v.subject, v.Tables[m.Label()] = subject{mapping: m}, shape{}
		v.examineTable(ctx)
	}
	v.subject = subject{}
}

func (v *visit) examineTable(ctx context.Context) {
	v.run(ctx, "table", v.checkTable)
	if v.table == nil {
		return
	}
	v.Tables[v.table.Label()] = shape{&v.table.Mapping, v.table.Columns}
	v.run(ctx, "row_security", func(ctx context.Context) error { return v.table.CheckRowSecurity(ctx, v.conn) })
	if v.upToDate && v.identity != nil {
		v.run(ctx, "privileges", v.checkPrivileges)
	}
	v.checkRows(ctx)
	if slices.ContainsFunc(v.cfg.Gateway.Routes, func(r config.Route) bool {
		return r.Mode == config.ModeEnforce && v.cfg.Label(r.Table) == v.table.Label()
	}) {
		v.run(ctx, "enforce", func(context.Context) error { return claim.Check(v.table) })
	}
	v.run(ctx, "unique_keys", v.checkUniqueKeys)
	v.run(ctx, "triggers", v.checkTriggers)
	v.run(ctx, "foreign_keys", v.checkForeignKeys)
	if len(v.table.Mapping.Redact) > 0 {
		v.run(ctx, "redaction", func(context.Context) error { return v.table.CheckRedact() })
	}
	v.checkProvider(ctx)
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
	if !slices.ContainsFunc(v.Findings, func(f Finding) bool { return f.Check == name && f.Table == v.mapping.As }) {
		v.note(OK, "")
	}
	return err == nil
}

func (v *visit) note(level Level, format string, args ...any) {
	v.Findings = append(v.Findings, Finding{v.region, v.check, level, v.mapping.As, fmt.Sprintf(format, args...)})
}
