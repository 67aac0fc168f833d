package quorum

import (
	"cmp"
	"context"
	"fmt"
	"hash/crc32"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop/batch"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
)

const (
	// Advisory locks, in the two-number space. Changes to grants share the
	// seat's lock, so each falls wholly before or after a change of standing.
	seatLock = "1768187249, 0"
	keyLocks = "1768187250"

	// beginDurable starts a transaction whose commit survives a crash, whatever
	// the server's default, and whose locks a paused process cannot keep.
	beginDurable = `SELECT set_config('idle_in_transaction_session_timeout', '10s', true),
		set_config('enable_seqscan', 'off', true), set_config('jit', 'off', true),
		CASE current_setting('synchronous_commit') WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END`

	entryColumns = `key, execution, region, round, freed, expires, key_text`

	// maxChanges bounds the locks that one transaction takes.
	maxChanges = batch.MaxSize
	pageSize   = 2000
	// queryDelay is how long a transaction that waits for a lock holds up the next.
	queryDelay = 50 * time.Millisecond
)

// book is one region's grants and standing, in its Postgres.
type book struct {
	pool *pgxpool.Pool
}

// action is what a change does with its grant.
type action int

const (
	// mergeGrant takes in a freed or copied grant.
	mergeGrant action = iota
	// announceGrant merges a freed grant, and has the agent pass it on until every peer has it.
	announceGrant
	// castVote answers a bid.
	castVote
	// openBid records the first round of an own bid, and answers it. Its vote is zero if it could not be recorded.
	openBid
)

// change is one thing to do to a key's grants.
type change struct {
	action action
	question
}

func (c change) isBid() bool { return c.action == castVote || c.action == openBid }

func changesOf(do action, entries []entry) []change {
	changes := make([]change, len(entries))
	for i, e := range entries {
		changes[i] = change{do, question{entry: e}}
	}
	return changes
}

// queue lets concurrent changes share a transaction, and so a flush to disk. A bid
// that nobody waits for is dropped. A freed grant is still worth recording.
func (bk book) queue(timeout time.Duration) *batch.Queue[change, protocol.Vote] {
	return &batch.Queue[change, protocol.Vote]{Do: bk.apply, Timeout: timeout, MaxDelay: queryDelay, MaxRunning: 2, Keep: func(c change) bool { return !c.isBid() }}
}

// transact sends the reads, then the writes that decide returns, and commits:
// two round trips in all.
func (bk book) transact(ctx context.Context, read, decide func(*pgx.Batch)) error {
	conn, err := db.Acquire(ctx, bk.pool)
	if err != nil {
		return err
	}
	defer conn.Release() // Closes a connection that is left in a transaction.
	var reads, writes pgx.Batch
	reads.Queue("BEGIN ISOLATION LEVEL READ COMMITTED")
	reads.Queue(beginDurable)
	read(&reads)
	if err := conn.SendBatch(ctx, &reads).Close(); err != nil {
		return err
	}
	decide(&writes)
	writes.Queue("COMMIT")
	return conn.SendBatch(ctx, &writes).Close()
}

// apply makes up to maxChanges changes durable and returns a vote for each bid.
func (bk book) apply(ctx context.Context, changes []change) ([]protocol.Vote, error) {
	keys, locks := make([]string, len(changes)), make([]int32, len(changes))
	for i, c := range changes {
		keys[i], locks[i] = string(c.Key), int32(crc32.ChecksumIEEE([]byte(c.Key))>>1)
	}
	slices.Sort(locks)
	var (
		own   seat
		found []entry
		heard map[string]int64
		votes []protocol.Vote
	)
	err := bk.transact(ctx, func(b *pgx.Batch) {
		b.Queue(`SELECT pg_advisory_xact_lock_shared(` + seatLock + `)`)
		b.Queue(`SELECT pg_advisory_xact_lock(`+keyLocks+`, n) FROM unnest($1::integer[]) n`, locks)
		b.Queue(seatSQL).QueryRow(own.scan)
		b.Queue(`SELECT jsonb_object_agg(region, heard) FROM idemesh.peers`).QueryRow(func(row pgx.Row) error { return row.Scan(&heard) })
		b.Queue(`SELECT `+entryColumns+` FROM idemesh.quorum_grants WHERE key = ANY($1)`, keys).Query(func(rows pgx.Rows) (err error) {
			found, err = pgx.CollectRows(rows, scanEntry)
			return err
		})
	}, func(b *pgx.Batch) {
		var changed []stored
		votes, changed = decideAll(own, heard, found, changes)
		queueEntries(b, changed)
		queueAnnouncements(b, own.standing, changes)
	})
	if err != nil {
		return nil, fmt.Errorf("write grants: %w", err)
	}
	return votes, nil
}

// decideAll returns a vote for each bid, and the grants to store. heard is how far each peer's writes have been read.
func decideAll(own seat, heard map[string]int64, found []entry, changes []change) (votes []protocol.Vote, changed []stored) {
	held := map[digest]protocol.Grants{}
	for _, e := range found {
		held[e.Key] = held[e.Key].Merge(e.Grant)
	}
	votes = make([]protocol.Vote, len(changes))
	for i, c := range changes {
		before, next := held[c.Key], stored{entry: c.entry}
		switch {
		case c.action == openBid && own.restarted():
			continue // Nobody knows yet which incarnation this database is.
		case c.action == openBid:
			// Round 0, given back, means nothing to a vote. It keeps the record even if this region refuses the bid.
			unasked := c.GivenBack()
			unasked.Round = 0
			held[c.Key] = before.Merge(unasked)
			next.Record = protocol.Record{Step: protocol.Open, Incarnation: own.standing.Incarnation()}
		case !c.isBid() && !c.Freed && c.Region == own.standing.Region && c.Text != "":
			next.Step = protocol.Unchecked // A peer's copy of an own bid. It counts only if there is no record here.
		}
		if c.isBid() {
			held[c.Key], votes[i] = held[c.Key].Ask(own.shown(), c.Grant, before.Clock(min(own.now, c.Now), c.Region, heard))
		} else {
			held[c.Key] = before.Merge(c.Grant)
		}
		for _, next.Grant = range held[c.Key] {
			if !slices.Contains(before, next.Grant) {
				changed = withGrant(changed, next)
			}
		}
	}
	return votes, changed
}

// withGrant keeps one element for each grant, since a statement can write a row only once.
func withGrant(changed []stored, next stored) []stored {
	i := slices.IndexFunc(changed, func(s stored) bool { return s.Execution == next.Execution && s.Key == next.Key })
	if i < 0 {
		return append(changed, next)
	}
	changed[i].Grant, changed[i].Text = next.Grant, cmp.Or(changed[i].Text, next.Text)
	return changed
}

// queueEntries leaves the record of a grant that is stored already as it is.
func queueEntries(b *pgx.Batch, entries []stored) {
	if len(entries) == 0 {
		return
	}
	var (
		keys, executions, regions, steps []string
		rounds                           []int32
		freed                            []bool
		expires, incarnations            []int64
		texts                            [][]byte
	)
	for _, e := range entries {
		keys, executions, regions = append(keys, string(e.Key)), append(executions, e.Execution), append(regions, e.Region)
		rounds, freed, expires = append(rounds, e.Round), append(freed, e.Freed), append(expires, e.Expires)
		texts, steps, incarnations = append(texts, []byte(e.Text)), append(steps, string(e.Step)), append(incarnations, e.Incarnation)
	}
	b.Queue(`INSERT INTO idemesh.quorum_grants AS old (`+entryColumns+`, step, incarnation)
		SELECT key, execution, region, round, freed, expires, nullif(key_text, ''), nullif(step, ''), nullif(incarnation, 0)
		FROM unnest($1::text[], $2::text[], $3::text[], $4::integer[], $5::boolean[], $6::bigint[], $7::bytea[], $8::text[], $9::bigint[])
			AS new (`+entryColumns+`, step, incarnation)
		ON CONFLICT (key, execution) DO UPDATE SET round = excluded.round, freed = excluded.freed,
			expires = greatest(old.expires, excluded.expires), key_text = coalesce(old.key_text, excluded.key_text)`,
		keys, executions, regions, rounds, freed, expires, texts, steps, incarnations)
}

func queueAnnouncements(b *pgx.Batch, standing protocol.Standing, changes []change) {
	var keys, executions []string
	for _, c := range changes {
		if c.action == announceGrant {
			keys, executions = append(keys, string(c.Key)), append(executions, c.Execution)
		}
	}
	if len(keys) > 0 {
		b.Queue(`INSERT INTO idemesh.quorum_unsent (peer, key, execution)
			SELECT peer, g.* FROM unnest($1::text[]) peer, unnest($2::text[], $3::text[]) g WHERE peer <> $4
			ON CONFLICT DO NOTHING`, []string(standing.Roster()), keys, executions, standing.Region)
	}
}

// merge applies mergeGrant or announceGrant to any number of grants. It is not atomic.
func (bk book) merge(ctx context.Context, do action, entries ...entry) error {
	for part := range slices.Chunk(entries, maxChanges) {
		if _, err := bk.apply(ctx, changesOf(do, part)); err != nil {
			return err
		}
	}
	return nil
}

func scanEntry(row pgx.CollectableRow) (e entry, err error) {
	err = e.scan(row)
	return e, err
}

// scan reads entryColumns, and any that follow them.
func (e *entry) scan(row pgx.Row, more ...any) error {
	var text []byte
	err := row.Scan(append([]any{&e.Key, &e.Execution, &e.Region, &e.Round, &e.Freed, &e.Expires, &text}, more...)...)
	e.Text = keytable.Key(text)
	return err
}

// entries returns the grants that a query selects, given from its FROM list on.
func (bk book) entries(ctx context.Context, from string, args ...any) ([]entry, error) {
	rows, _ := bk.pool.Query(ctx, `SELECT `+entryColumns+` FROM `+from, args...)
	entries, err := pgx.CollectRows(rows, scanEntry)
	if err != nil {
		return nil, fmt.Errorf("read grants: %w", err)
	}
	return entries, nil
}

// list returns the page that follows an entry, freed grants included. The zero
// entry starts the list, and an empty page ends it.
func (bk book) list(ctx context.Context, after entry) (page, error) {
	entries, err := bk.entries(ctx, `idemesh.quorum_grants WHERE (key, execution) > ($1, $2) ORDER BY key, execution LIMIT $3`, after.Key, after.Execution, pageSize)
	if err != nil {
		return page{}, err
	}
	own, err := bk.seat(ctx)
	return page{entries, own.shown()}, err
}

// copyFrom merges every page that list returns.
func (bk book) copyFrom(ctx context.Context, list func(after entry) (page, error)) error {
	var after entry
	for {
		next, err := list(after)
		if err != nil || len(next.Entries) == 0 {
			return err
		}
		if err := bk.merge(ctx, mergeGrant, next.Entries...); err != nil {
			return err
		}
		after = next.Entries[len(next.Entries)-1]
	}
}

// unsent returns freed grants that a peer has not confirmed.
func (bk book) unsent(ctx context.Context, peer string) ([]entry, error) {
	// OFFSET keeps this a look-up by key. A join would read all grants, every second.
	return bk.entries(ctx, `(SELECT key AS k, execution AS e FROM idemesh.quorum_unsent WHERE peer = $1 LIMIT $2) u,
		LATERAL (SELECT * FROM idemesh.quorum_grants WHERE key = u.k AND execution = u.e OFFSET 0) g`, peer, pageSize)
}

func (bk book) markSent(ctx context.Context, peer string, entries []entry) error {
	keys, executions := make([]string, len(entries)), make([]string, len(entries))
	for i, e := range entries {
		keys[i], executions[i] = string(e.Key), e.Execution
	}
	_, err := bk.pool.Exec(ctx, `DELETE FROM idemesh.quorum_unsent
		WHERE peer = $1 AND (key, execution) IN (SELECT * FROM unnest($2::text[], $3::text[]))`, peer, keys, executions)
	return err
}

// purge deletes a page of grants that expired an hour before the writes of every peer
// that were last read. The hour leaves room for a clock that runs fast. It reports whether there may be more.
func (bk book) purge(ctx context.Context) (more bool, err error) {
	tag, err := bk.pool.Exec(ctx, `DELETE FROM idemesh.quorum_grants WHERE ctid = ANY(ARRAY(
		SELECT ctid FROM idemesh.quorum_grants WHERE expires < (SELECT least(`+keytable.NowSQL+`, min(heard)) - 3600000000 FROM idemesh.peers) ORDER BY expires LIMIT $1))`, pageSize)
	return tag.RowsAffected() == pageSize, err
}
