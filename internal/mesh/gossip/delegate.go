package gossip

import (
	"encoding/json"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/mesh/failover/override"
)

// message is all that agents say to each other. It holds no address.
type message struct {
	Reports   []datedReport    `json:"rumours,omitempty"`
	Overrides []override.Event `json:"overrides,omitempty"`
}

func (m message) encode() []byte {
	encoded, _ := json.Marshal(m) // Its numbers are finite and its times were parsed or stored.
	return encoded
}

// delegate is the memberlist.Delegate. It must not call back into memberlist.
type delegate struct{ *Gossip }

func (delegate) NodeMeta(int) []byte             { return nil }
func (delegate) GetBroadcasts(int, int) [][]byte { return nil }

func (d delegate) MergeRemoteState(state []byte, _ bool) { d.NotifyMsg(state) }

// LocalState has the overrides. It passes on others' reports too, which carries them around a cut link.
func (d delegate) LocalState(bool) []byte {
	state := message{Overrides: d.Overrides.Events()}
	for _, region := range d.regions {
		if known, heard := d.heard.about(region, time.Now()); heard {
			state.Reports = append(state.Reports, known)
		}
	}
	return state.encode()
}

func (d delegate) NotifyMsg(encoded []byte) {
	var m message
	if err := json.Unmarshal(encoded, &m); err != nil {
		d.Logger.Debug("cannot read a gossip message", "error", err)
		return
	}
	for _, news := range m.Reports {
		if news.Region != d.Config.Region && slices.Contains(d.regions, news.Region) {
			d.heard.hear(news, time.Now())
		}
	}
	if len(m.Overrides) > 0 {
		d.Overrides.Add(m.Overrides)
	}
}
