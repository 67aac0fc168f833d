// Package itemstate holds every statement that changes a compensation, one to
// a file. Callers run them in their own transactions, as a merge must. Four more
// are in the schema: idemesh.claim_compensation, which delivers by SQL,
// idemesh.hold_for_new_mapping and idemesh.remove_table, which migrate calls, and
// the trigger idemesh.track_compensation, which audits a change of verdict.
package itemstate

import "embed"

//go:embed *.sql
var files embed.FS

// Each file says what its statement does and what it takes.
var (
	Judge           = read("judge")
	Withdraw        = read("withdraw")
	Decide          = read("decide")
	ApproveByConfig = read("approve_by_config")
	Lease           = read("lease")
	Delivered       = read("delivered")
	Failed          = read("failed")
	NoteLateWrites  = read("note_late_writes")
	Reopen          = read("reopen")
	HoldRestored    = read("hold_restored")
	HoldShared      = read("hold_shared")
	Recover         = read("recover")
	SetMode         = read("set_mode")
	StoreFinding    = read("store_finding")
	Close           = read("close")
	Adopt           = read("adopt")
	Purge           = read("purge")
)

func read(name string) string {
	sql, err := files.ReadFile(name + ".sql")
	if err != nil {
		panic(err)
	}
	return string(sql)
}
