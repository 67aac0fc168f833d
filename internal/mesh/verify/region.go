// Package verify finds the keys on which two regions differ, or a table differs from its ledger.
// It compares digests, so equal rows never leave their region, and it only reads until it repairs.
package verify

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

const (
	// maxInFlight is how long a change may be on its way before it counts as missing.
	maxInFlight = 5 * time.Second
	// callTimeout bounds each call, none of which does more than a few batches of work.
	callTimeout = 30 * time.Second
)

// Verifier compares regions from one of them. It is safe for concurrent use.
type Verifier struct {
	Config *config.Config
	Store  *ledger.Store
	Node   *peer.Node
}

// What a region does for whichever is comparing.
var (
	readOutline   = peer.Procedure[*Verifier, struct{}, outline]{Name: "verify/outline", Do: (*Verifier).outline}
	digestRange   = peer.Procedure[*Verifier, rangeQuestion, rangeDigest]{Name: "verify/range", Do: (*Verifier).digest}
	findUnlisted  = peer.Procedure[*Verifier, unlistedQuestion, unlisted]{Name: "verify/unlisted", Do: (*Verifier).unlisted}
	summarizeKeys = peer.Procedure[*Verifier, keysQuestion, []ledger.Summary]{Name: "verify/keys", Do: (*Verifier).summarize}
	awaitChanges  = peer.Procedure[*Verifier, struct{}, struct{}]{Name: "verify/await", Do: (*Verifier).await}
	pullKeys      = peer.Procedure[*Verifier, pullOrder, struct{}]{Name: "verify/pull", Do: (*Verifier).pull}
	exportKeys    = peer.Procedure[*ledger.Store, []keytable.Key, []ledger.Incoming]{Name: "verify/export", Do: (*ledger.Store).Export}
)

// Serve lets the other regions compare this one.
func (v *Verifier) Serve() {
	readOutline.Serve(v.Node, v)
	digestRange.Serve(v.Node, v)
	findUnlisted.Serve(v.Node, v)
	summarizeKeys.Serve(v.Node, v)
	awaitChanges.Serve(v.Node, v)
	pullKeys.Serve(v.Node, v)
	exportKeys.Serve(v.Node, v.Store)
}

// regionError is a failure of one region, or of the way there.
type regionError struct {
	error
	region string
}

func ask[Request, Answer any](ctx context.Context, v *Verifier, p peer.Procedure[*Verifier, Request, Answer], region string, request Request) (Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	answer, err := p.Ask(ctx, v.Node, v, region, request)
	if err != nil {
		return answer, regionError{err, region}
	}
	return answer, nil
}

// outline is a region's clock, and its tables' labels.
type outline struct {
	Clock  int64
	Tables []string
}

func (v *Verifier) outline(ctx context.Context, _ struct{}) (o outline, err error) {
	err = v.Store.Pool().QueryRow(ctx, "SELECT "+keytable.NowSQL+", ARRAY(SELECT label FROM idemesh.tables ORDER BY label)").Scan(&o.Clock, &o.Tables)
	return o, err
}

// rangeQuestion asks for the start of a range, as of Now. Sum, if set, is what the other region has for all of it.
type rangeQuestion struct {
	Table string
	ledger.Range
	Now int64
	Sum *uint64
}

// rangeDigest covers the part of a range that fits in a batch. It has no Keys if it is Equal.
type rangeDigest struct {
	ledger.Range
	Sum   uint64
	Equal bool
	Keys  []ledger.Summary
}

func (v *Verifier) digest(ctx context.Context, q rangeQuestion) (d rangeDigest, err error) {
	var keys []keytable.Key
	if keys, d.Range, err = v.Store.KeysIn(ctx, q.Table, q.Range); err != nil {
		return d, err
	}
	d.Keys, err = v.Store.Summarize(ctx, keys, q.Now)
	d.Keys = slices.DeleteFunc(d.Keys, func(s ledger.Summary) bool { return s.Executions == 0 && s.Shown == nil && s.Unrecorded == 0 })
	for _, s := range d.Keys {
		d.Sum += s.Sum()
	}
	if d.Equal = q.Sum != nil && *q.Sum == d.Sum && d.Range == q.Range; d.Equal {
		d.Keys = nil
	}
	return d, err
}

type unlistedQuestion struct {
	Table string
	After *keytable.Key
}

// unlisted is the answer of [ledger.Store.Unlisted].
type unlisted struct {
	Keys []keytable.Key
	Next *keytable.Key
}

func (v *Verifier) unlisted(ctx context.Context, q unlistedQuestion) (u unlisted, err error) {
	u.Keys, u.Next, err = v.Store.Unlisted(ctx, q.Table, q.After)
	return u, err
}

type keysQuestion struct {
	Keys []keytable.Key
	Now  int64
}

func (v *Verifier) summarize(ctx context.Context, q keysQuestion) ([]ledger.Summary, error) {
	return v.Store.Summarize(ctx, q.Keys, q.Now)
}

// behindSQL leaves out a peer, or capture, that had already been still for $2 at the time $1.
const behindSQL = `SELECT EXISTS (SELECT FROM idemesh.peers WHERE date_part('epoch', caught_up_at) * 1000000 BETWEEN $1::bigint - $2::bigint AND $1::bigint)
	OR EXISTS (SELECT FROM idemesh.capture WHERE clock BETWEEN $1::bigint - $2::bigint AND $1::bigint)
	OR EXISTS (SELECT FROM idemesh.ledger WHERE waits IS NOT NULL AND due = 0 AND refusal IS NULL)`

// await returns once the ledger and the table have all that was committed by now, here and in the live peers, or else after maxInFlight.
func (v *Verifier) await(ctx context.Context, none struct{}) (struct{}, error) {
	began, err := v.outline(ctx, none)
	waiting, cancel := context.WithTimeout(ctx, maxInFlight)
	defer cancel()
	for behind := true; err == nil && behind && loop.Sleep(waiting, 25*time.Millisecond); {
		err = v.Store.Pool().QueryRow(ctx, behindSQL, began.Clock, maxInFlight.Microseconds()).Scan(&behind)
	}
	return none, err
}

// pullOrder has a region merge some keys from another.
type pullOrder struct {
	From string
	Keys []keytable.Key
}

var errMiscounted = errors.New("the answer does not fit the keys that were asked for")

func (v *Verifier) pull(ctx context.Context, order pullOrder) (none struct{}, _ error) {
	for keys := order.Keys; len(keys) > 0; {
		theirs, err := exportKeys.Ask(ctx, v.Node, v.Store, order.From, keys)
		if err != nil {
			return none, err
		}
		if len(theirs) == 0 || len(theirs) > len(keys) {
			return none, errMiscounted
		}
		if err := v.Store.Repair(ctx, order.From, theirs); err != nil {
			return none, err
		}
		keys = keys[len(theirs):]
	}
	return none, nil
}
