package dashboard

import (
	"cmp"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/idemesh/idemesh/internal/mesh/feed"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
)

// finding is one thing that is wrong.
type finding struct {
	Level level  `json:"level"`
	What  string `json:"what"`
	onset
	// Meaning gives the consequence, and Causes the errors as reported.
	Meaning string   `json:"meaning"`
	Causes  []string `json:"causes"`
	// Next is the step to take, Runbook the section that says more, and Action a button for it.
	Next    string `json:"next"`
	Runbook string `json:"runbook,omitempty"`
	Action  action `json:"action,omitzero"`

	// topic names it among those of its region. source is set if it is that the region is behind another.
	region, topic, source string
}

// onset is when something went wrong.
type onset struct {
	Since time.Time `json:"since"`
	// OrEarlier is set if nothing records the start, so that Since is when it was noticed.
	OrEarlier bool `json:"or_earlier,omitempty"`
}

func (o onset) earlier(other onset) onset {
	if o.Since.IsZero() || !other.Since.IsZero() && other.Since.Before(o.Since) {
		return other
	}
	return o
}

// action is to drain From to To, to clear the override of From, or to list the compensations in State.
type action struct {
	Name  string `json:"name"`
	From  string `json:"from,omitempty"`
	To    string `json:"to,omitempty"`
	State string `json:"state,omitempty"`
}

const (
	topicDatabase = "database"
	topicCapture  = "capture"
)

// findings returns what a region's report, which is of the time at, says is wrong there.
func (r *regionReport) findings(name string, at time.Time) (all []finding) {
	add := func(topic string, f finding) {
		f.region, f.topic, f.onset = name, topic, f.earlier(onset{at, true}).earlier(r.Onsets[topic])
		all = append(all, f)
	}
	if r.DatabaseError != "" {
		add(topicDatabase, finding{
			Level: bad, What: name + " cannot read its database", Meaning: "It takes no key, and merges and delivers nothing.",
			Causes: []string{r.DatabaseError}, Next: "Bring the database back, and the agent goes on by itself.", Runbook: "No leader",
		})
		return all
	}
	if trouble := r.CaptureTrouble(); trouble != nil {
		f := finding{
			Level: warning, What: name + " " + trouble.What, onset: onset{Since: cmp.Or(r.Capture.GapSince, ago(at, r.Capture.BehindSeconds))},
			Meaning: "Its new keys may reach no other region, and it sends no compensation.", Next: trouble.Next, Runbook: "Capture behind",
		}
		if trouble.Cause != "" {
			f.Level, f.Causes = bad, []string{trouble.Cause}
		}
		add(topicCapture, f)
	}
	if r.SetAside > 0 {
		add("set aside", finding{
			Level: bad, What: name + " cannot store " + count(r.SetAside, "key", "keys"), onset: onset{Since: r.SetAsideSince},
			Meaning: "Nothing is lost, but a retry of one may run again there.", Causes: []string{r.SetAsideCause},
			Next: "Remove the cause. Each key is tried again within 30 seconds.", Runbook: "Keys set aside",
		})
	}
	for _, left := range r.StandbySlots {
		add("standby "+left.Host, finding{
			Level: warning, What: "A standby of " + name + " keeps WAL for a slot", Meaning: "It was a primary, and nothing will read that slot again.",
			Next: left.Fix(), Runbook: "Slot on a standby",
		})
	}
	for _, slot := range r.Slots {
		if slot.Region == "" {
			add("slot "+slot.Name, finding{
				Level: warning, What: name + " keeps WAL for a slot of an earlier release", Meaning: "Nothing reads " + slot.Name + ".",
				Next: "Run `idemesh migrate` there, which drops it.",
			})
		} else if r.WALLimit > 0 && slot.RetainedBytes > r.WALLimit/2 {
			add("wal", finding{
				Level: warning, What: fmt.Sprintf("%s keeps %d%% of its WAL limit", name, 100*slot.RetainedBytes/r.WALLimit),
				Meaning: "If capture stands still at the limit, the slot is given up and the table is scanned.",
				Next:    "End any transaction that has long been open there.", Runbook: "Retained WAL",
			})
		}
	}
	for _, link := range r.Peers {
		if !link.WithinSLO {
			add("behind "+link.Region, behind(name, link))
		}
	}
	return all
}

func behind(reader string, link replicate.PeerStatus) finding {
	f := finding{
		Level: bad, source: link.Region, onset: onset{Since: link.HeardAt},
		Meaning: "A retry that routing cannot send back may run twice, and compensations wait.",
		Next:    "Look for a saturated database. If the link is always this slow, raise `lag_slo`.", Runbook: "Lag past the SLO",
	}
	if cause := cmp.Or(link.Error, link.ResyncReason); cause != "" {
		f.Causes = []string{fmt.Sprintf("%s from %s: %s", reader, link.Region, cause)}
	}
	switch link.State {
	case feed.Down, feed.Connecting:
		f.Next, f.Runbook = "Mend the network or the secret, and the agents reconnect by themselves.", "Stream stopped"
	case feed.Resyncing, feed.CatchingUp:
		f.Next = "Wait, as long as changes are being merged. It is catching up."
	}
	return f
}

func ago(now time.Time, seconds float64) time.Time {
	return now.Add(-time.Duration(seconds * float64(time.Second)))
}

// onsets is an agent's record of when each of its region's findings began, whether or not anybody looked.
// A report alone cannot tell: lag shrinks while a region catches up. It is safe for concurrent use.
type onsets struct {
	mu      sync.Mutex
	byTopic map[string]onset
}

// note keeps the start of what lasts, and forgets what has ended.
func (o *onsets) note(findings []finding) {
	o.mu.Lock()
	defer o.mu.Unlock()
	lasting := map[string]onset{}
	for _, f := range findings {
		lasting[f.topic] = o.byTopic[f.topic].earlier(f.onset)
	}
	o.byTopic = lasting
}

func (o *onsets) read() map[string]onset {
	o.mu.Lock()
	defer o.mu.Unlock()
	return maps.Clone(o.byTopic)
}
