package compensation

import (
	"cmp"
	"maps"
	"slices"
)

// The names in these three are all distinct.
var rules = map[string]string{
	"later_start":        "both completed, and the one that started later stands",
	"later_completion":   "both completed, and the later completion stands",
	"first_completion":   "one execution completed twice, before and after a restore or a promotion, and the first completion stands",
	"later_write":        "a write replaced the effect in a completed row, and the row stands as it was written",
	"region_order":       "both completed and rank the same to the microsecond, and the region whose name sorts last stands",
	"completed_wins":     "a completed row stands over an unfinished one",
	"last_writer_copy":   "two copies of one write differed, and the copy of the region that wrote it stands",
	"content_order":      "two copies from before adoption differed, and the one that sorts last stands",
	"completed_is_final": "an update tried to reopen a completed row, which was left as it was",
}

var reasons = map[string]string{
	"plain":             "the same request succeeded in exactly two regions, each with an effect of its own",
	"proven":            "the provider lists this effect beside the one that stands, and both have succeeded",
	"not_told":          "the effect has succeeded, and no successful row names one that stands, so somebody has paid and was not told",
	"different_amount":  "the effect and the one that stands differ in amount or currency, and both may be wanted",
	"other_use":         "no row names the effect, and it is too far from every run to belong to this use of the key",
	"provisional":       "one execution has no final answer yet, and may still be declined",
	"completed_twice":   "it completed again after a restore or a promotion, and may have had a second effect",
	"effect_changed":    "a write replaced this effect in the completed row, so no row names it any more",
	"different_request": "the key was used for two different requests, and both may be wanted",
	"more_than_two":     "more than two executions completed",
	"taken_over":        "one execution began as another's unfinished row, so it may only report the first run",
	"relocked":          "the loser's pending row was changed long after its start, so a later retry may have completed it and given the client its answer",
	"loser_answered":    "the client may hold the loser's answer, which was replayed after the winner had started, or is that of the later start",
	"before_adoption":   "one row is from before adoption, and may be a copy",
	"unseen_write":      "one row was written while capture had no record, so its time and what came before it are unknown",
	"order_unknown":     "it is not known which of the two started last, so the client may hold the loser's answer",
	"error_status":      "one execution answered 400 or more, and may have had no effect",
	"winner_deleted":    "the winner was deleted, and may have been undone already",
	"loser_ended_first": "the loser was deleted or had expired before the winner completed",
	"effect_missing":    "one row does not name its effect, or table.effect is not set, so the two may share one",
	"unmapped_state":    "the table has no state mapped, so one of these rows may be no result",
	"mapping_changed":   "one row was written under an earlier mapping of the table, and may be no result",
	"server_error":      "the execution answered 5xx, perhaps after its effect",
	"declined":          "the last try was declined, so the client may not know that an earlier one succeeded",
	"lease_expired":     "the handler stored no outcome within its lease",
	"panic":             "the handler panicked",
	"timeout":           "the handler outlasted its route's timeout",
	"no_answer":         "the request was passed on, and no whole answer came",
	"region_removed":    "its region was removed, and may or may not have undone it already",
	"row_lost":          "a quorum granted the key, and its row was deleted or may have been lost with a restore or a promotion",
	"restored":          "the database was restored or promoted, and what it lost may have sent or dismissed this",
	"withdrawn":         "a later merge found that nothing is owed",
}

var waitsAndLaterVerdicts = map[string]string{
	"late_write": "the handler in doubt wrote again after the item was sent",

	"peers":    "a peer has not been heard since the verdict, or since Postgres started",
	"rival":    "another execution of the key is still pending",
	"capture":  "the agent has not read this region's own latest writes",
	"merge":    "the key has changed or was set aside, and is to be merged again",
	"provider": "the provider has yet to be asked, or has given no usable answer",
	"own_item": "its effect has an item of its own, so this one is never sent; dismiss it",
	"run":      "a run of the key may still make an effect",
	"effect":   "an effect of the key is pending at the provider",
	"listing":  "the provider does not yet list an effect that a row or an item names",
	"backoff":  "the last attempt failed",
	"answer":   "an attempt is in flight",
	"receiver": "the webhook answered 410 Gone; retry or dismiss the dead items to go on",
}

// Explain puts a rule, a reason, a later verdict or Item.WaitingFor in words,
// or returns "" if it has none for it.
func Explain[Name ~string](name Name) string {
	return cmp.Or(rules[string(name)], reasons[string(name)], waitsAndLaterVerdicts[string(name)])
}

// Reasons returns every reason that an item can have, sorted.
func Reasons() []string { return slices.Sorted(maps.Keys(reasons)) }
