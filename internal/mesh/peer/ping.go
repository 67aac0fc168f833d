package peer

import "context"

const pingCall = "ping"

// Ping returns an error unless the region's agent accepts this node's calls.
func (n *Node) Ping(ctx context.Context, region string) error {
	_, err := n.exchange(ctx, region, pingCall, nil)
	return err
}

func (n *Node) answerPings() {
	n.handle(pingCall, func(context.Context, string, []byte) ([]byte, error) { return nil, nil })
}
