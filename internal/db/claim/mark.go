package claim

import (
	"fmt"
	"strconv"
	"strings"
)

// IfLost says what follows if a run's outcome is lost.
type IfLost string

// The first word of a Mark.
const (
	Hold  IfLost = "hold"
	Rerun IfLost = "rerun"
	// Reported takes the place of Hold once the run has its in_doubt item.
	Reported IfLost = "reported"
)

// Mark is what the column if_lost holds from a claim until its answer: these fields in order, between spaces.
// It is zero in an answered row and in one that the application wrote.
type Mark struct {
	IfLost IfLost
	// Token is unique to the claim. Every write of its owner names it.
	Token string
	// Region is where the request runs, and Renewed its last sign of life, in microseconds by that region's database.
	Region  string
	Renewed int64
}

// maxMark is the length of the longest mark, with room to spare.
const maxMark = 100

// ParseMark reads a value of if_lost.
func ParseMark(text string) Mark {
	words := strings.Split(text, " ")
	mark := Mark{IfLost: IfLost(words[0])}
	if len(words) == 4 {
		mark.Token, mark.Region = words[1], words[2]
		mark.Renewed, _ = strconv.ParseInt(words[3], 10, 64) // Nonsense counts as long ago.
	}
	return mark
}

// markSQL joins four expressions into a mark.
func markSQL(ifLost, token, region, renewed string) string {
	return fmt.Sprintf("concat_ws(' ', %s, %s, %s, %s)", ifLost, token, region, renewed)
}

// The fields of the mark of a row t.
const (
	ifLostSQL  = "split_part(t.if_lost, ' ', 1)"
	tokenSQL   = "split_part(t.if_lost, ' ', 2)"
	regionSQL  = "split_part(t.if_lost, ' ', 3)"
	renewedSQL = "substring(t.if_lost FROM ' ([0-9]{1,18})$')::bigint"
)
