package agent

import (
	"context"

	"github.com/idemesh/idemesh/internal/ops/keys"
	"github.com/idemesh/idemesh/internal/ops/remove"
	"github.com/idemesh/idemesh/internal/request/keyhistory"
)

// addCommands does this region's part of the commands that are run in another.
func (a *agent) addCommands(context.Context) error {
	keys.Operator{Reader: a.keyReader()}.Serve()
	remove.Member{Store: a.store, Node: a.node}.Serve()
	return nil
}

func (a *agent) keyReader() keyhistory.Reader {
	return keyhistory.Reader{Store: a.store, Node: a.node, Peers: a.Config.Peers()}
}
