package localmesh

import (
	"errors"
	"net"
	"time"

	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
)

// Path holds the links through which one region dials another. Agents pull, so
// cutting the Feed link from A to B keeps B's rows from reaching A.
type Path struct {
	From, To *Region
	// Feed carries replication, and Agent all other calls between the agents.
	Feed, Agent, Gateway *loopback.Link
	fork                 net.Listener
}

func (m *Mesh) addPath(from, to *Region) (*Path, error) {
	path := &Path{From: from, To: to}
	for l, target := range map[**loopback.Link]string{
		&path.Feed:    to.listen.Agent,
		&path.Agent:   to.listen.Agent,
		&path.Gateway: to.listen.Gateway,
	} {
		opened, err := loopback.NewLink(target)
		if err != nil {
			return nil, err
		}
		*l = opened
		m.onClose(opened.Close)
	}
	var err error
	if path.fork, err = loopback.Fork("POST "+peer.Prefix+"feed", path.Feed.Addr(), path.Agent.Addr()); err != nil {
		return nil, err
	}
	m.closers = append(m.closers, path.fork.Close)
	m.paths = append(m.paths, path)
	return path, nil
}

func (p *Path) links() []*loopback.Link { return []*loopback.Link{p.Feed, p.Agent, p.Gateway} }

// Cut cuts all of the path's links.
func (p *Path) Cut() {
	for _, l := range p.links() {
		l.Cut()
	}
}

// Heal restores all of the path's links.
func (p *Path) Heal() (err error) {
	for _, l := range p.links() {
		err = errors.Join(err, l.Heal())
	}
	return err
}

// Paths returns the path from each region to each other one.
func (m *Mesh) Paths() []*Path { return m.paths }

// Path returns the path between two different regions.
func (m *Mesh) Path(from, to *Region) *Path {
	for _, path := range m.paths {
		if path.From == from && path.To == to {
			return path
		}
	}
	return nil
}

// Cut leaves every region on its own.
func (m *Mesh) Cut() {
	for _, path := range m.paths {
		path.Cut()
	}
}

// CutFeeds stops all replication, while the other calls between the regions work.
func (m *Mesh) CutFeeds() {
	for _, path := range m.paths {
		path.Feed.Cut()
	}
}

// Isolate cuts every link to and from one region.
func (m *Mesh) Isolate(region *Region) {
	for _, path := range m.paths {
		if path.From == region || path.To == region {
			path.Cut()
		}
	}
}

// Heal restores every link.
func (m *Mesh) Heal() (err error) {
	for _, path := range m.paths {
		err = errors.Join(err, path.Heal())
	}
	return err
}

// Delay gives every link a latency.
func (m *Mesh) Delay(oneWay time.Duration) {
	for _, path := range m.paths {
		for _, l := range path.links() {
			l.Delay(oneWay)
		}
	}
}
