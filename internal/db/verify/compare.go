// Package verify finds the keys on which two regions differ. It compares
// digests, so equal rows never leave their database.
package verify

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

const (
	ranges = 1 << 14
	// keyBytesAtOnce bounds memory. Each such lot of differing ranges costs a pass over the table.
	keyBytesAtOnce = 2 << 20
	// maxInFlight is how long a change may be on its way before it counts as missing.
	maxInFlight = 5 * time.Second
)

// OneCore is the setting that, at 0, keeps a comparison to one core of each server.
const OneCore = "max_parallel_workers_per_gather"

// RestAfter is the pause that keeps comparisons which took so long, on one core, under 2% of it.
// A region serves its peers' comparisons as well as its own.
func RestAfter(took time.Duration) time.Duration { return 120 * took }

// Compare calls found with each lot of keys that differ and are not merely in
// flight, and returns the number of versions compared. Editors, if given,
// limits it to the versions that those regions wrote last.
func Compare(ctx context.Context, a, b Side, editors []string, found func([]keytable.Key) error) (compared int64, err error) {
	pair, err := newDigesters(ctx, a, b, editors)
	if err != nil {
		return 0, err
	}
	sums, err := digestBoth(ctx, pair, func(ctx context.Context, d *digester, now int64) (map[int]rangeDigest, error) {
		return d.byRange(ctx, now, ranges)
	})
	if err != nil {
		return 0, err
	}
	for at := range ranges {
		compared += max(sums[0][at].count, sums[1][at].count)
	}
	for _, lot := range differingRanges(sums) {
		keys, err := differingKeys(ctx, pair, lot)
		if err == nil && len(keys) > 0 {
			err = found(keys)
		}
		if err != nil {
			return compared, err
		}
	}
	return compared, nil
}

// differingRanges returns the ranges that differ, in lots that fit in memory.
func differingRanges(sums [2]map[int]rangeDigest) (lots [][]int) {
	var room int64
	for at := range ranges {
		a, b := sums[0][at], sums[1][at]
		if a.digest == b.digest {
			continue
		}
		size := max(a.keyBytes, b.keyBytes)
		if room -= size; room < 0 {
			lots, room = append(lots, nil), keyBytesAtOnce-size
		}
		lots[len(lots)-1] = append(lots[len(lots)-1], at)
	}
	return lots
}

// differingKeys keeps a key only if it differs in the same way before and
// after replication has had its chance.
func differingKeys(ctx context.Context, pair [2]*digester, lot []int) (lasting []keytable.Key, err error) {
	before, err := digestBoth(ctx, pair, func(ctx context.Context, d *digester, now int64) (map[keytable.Key]digest, error) {
		return d.inRanges(ctx, now, ranges, lot)
	})
	if err != nil {
		return nil, err
	}
	suspects := differing(before)
	for round := 0; round < 3 && len(suspects) > 0; round++ {
		if err := awaitReplication(ctx, pair); err != nil {
			return nil, err
		}
		after, err := digestBoth(ctx, pair, func(ctx context.Context, d *digester, now int64) (map[keytable.Key]digest, error) {
			return d.ofKeys(ctx, now, suspects)
		})
		if err != nil {
			return nil, err
		}
		suspects = slices.DeleteFunc(differing(after), func(key keytable.Key) bool {
			still := before[0][key] == after[0][key] && before[1][key] == after[1][key]
			if still {
				lasting = append(lasting, key)
			}
			return still
		})
		before = after
	}
	for _, d := range pair {
		waiting, err := d.awaitingHandler(ctx, lasting)
		if err != nil {
			return nil, err
		}
		lasting = slices.DeleteFunc(lasting, func(key keytable.Key) bool { return slices.Contains(waiting, key) })
	}
	return lasting, nil
}

func differing(digests [2]map[keytable.Key]digest) []keytable.Key {
	keys := slices.AppendSeq(slices.Collect(maps.Keys(digests[0])), maps.Keys(digests[1]))
	keys = slices.DeleteFunc(keys, func(key keytable.Key) bool { return digests[0][key] == digests[1][key] })
	slices.Sort(keys)
	return slices.Compact(keys)
}

// digestBoth leaves out what has expired by the later of the two clocks.
func digestBoth[Digests any](ctx context.Context, pair [2]*digester,
	read func(context.Context, *digester, int64) (Digests, error),
) (digests [2]Digests, err error) {
	clocks, err := readClocks(ctx, pair)
	if err != nil {
		return digests, err
	}
	var tasks errgroup.Group // Cancelling the other side would close its connection too.
	for i, d := range pair {
		tasks.Go(func() (err error) {
			if digests[i], err = read(ctx, d, max(clocks[0], clocks[1])); err != nil {
				return fmt.Errorf("digest the table of %s: %w", d.Reader.Identity().Region, err)
			}
			return nil
		})
	}
	err = tasks.Wait()
	return digests, err
}

func readClocks(ctx context.Context, pair [2]*digester) (clocks [2]int64, err error) {
	for i, d := range pair {
		if err := d.Conn.QueryRow(ctx, "SELECT "+keytable.NowSQL).Scan(&clocks[i]); err != nil {
			return clocks, err
		}
	}
	return clocks, nil
}

// awaitReplication waits until both sides have all that their live peers have committed by now.
func awaitReplication(ctx context.Context, pair [2]*digester) error {
	clocks, err := readClocks(ctx, pair)
	if err != nil {
		return err
	}
	// What is still missing at the deadline is a difference.
	deadline := time.Now().Add(maxInFlight)
	for i, d := range pair {
		for pause := 5 * time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
			var behind bool
			err := d.Conn.QueryRow(ctx, `
				SELECT EXISTS (SELECT FROM idemesh.peers WHERE date_part('epoch', caught_up_at) * 1000000 BETWEEN $1::bigint - $2::bigint AND $1::bigint)
				    OR EXISTS (SELECT FROM idemesh.revisits WHERE due = 0)`, clocks[i], maxInFlight.Microseconds()).Scan(&behind)
			if err != nil {
				return err
			}
			if !behind || time.Now().After(deadline) || !loop.Sleep(ctx, pause) {
				break
			}
		}
	}
	return nil
}
