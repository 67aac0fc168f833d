package merge

import (
	"strings"

	"github.com/idemesh/idemesh/internal/keytable"
)

// These expressions set a transaction up.
const (
	asMerge = "set_config('idemesh.merging', 'on', true), set_config('synchronous_commit', 'off', true)"
	// onIndexes keeps plans on the indexes: one made while a table was empty would outlive its emptiness.
	onIndexes = `set_config('enable_seqscan', 'off', true), set_config('enable_bitmapscan', 'off', true),
	set_config('enable_hashjoin', 'off', true), set_config('enable_mergejoin', 'off', true),
	set_config('enable_memoize', 'off', true), set_config('plan_cache_mode', 'force_generic_plan', true)`
	// A holder of the merge lock that freezes must not keep other merges waiting, or the application's rows locked.
	// The server ends its session, whether it has stopped sending or stopped reading.
	inTurnWithOthers = `set_config('idle_in_transaction_session_timeout', '10s', true),
	set_config('tcp_user_timeout', '10s', true), pg_advisory_xact_lock(` + keytable.MergeLockSQL + ")"
	// lockTimeout is far below deadlock_timeout, so in a deadlock with the application the merge gives way.
	lockTimeout = "set_config('lock_timeout', '20ms', true)"
)

var (
	begin       = statement{sql: "BEGIN"}
	commit      = statement{sql: "COMMIT"}
	markAsMerge = selectAll(asMerge, onIndexes)
	byIndex     = selectAll(onIndexes)
	takeTurn    = selectAll(inTurnWithOthers)
	waitForDisk = selectAll("set_config('synchronous_commit', 'on', true)")
)

func selectAll(expressions ...string) statement {
	return statement{sql: "SELECT " + strings.Join(expressions, ", ")}
}

// lockTable comes before the merge lock, so that a merge which waits for an ALTER TABLE holds up no other.
func (s *shape) lockTable() statement {
	return statement{sql: "LOCK TABLE " + s.SQLName + " IN ROW EXCLUSIVE MODE"}
}
