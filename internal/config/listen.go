package config

import (
	"fmt"
	"net"
	"net/netip"
)

// Listen holds the host:port addresses that the agent binds.
type Listen struct {
	Agent   string `yaml:"agent"`
	Gossip  string `yaml:"gossip"`
	Gateway string `yaml:"gateway"`
}

func (l *Listen) validate() error {
	for _, setting := range [][2]string{{"agent", l.Agent}, {"gossip", l.Gossip}, {"gateway", l.Gateway}} {
		if !isHostPort(setting[1]) {
			return fmt.Errorf("listen.%s must be a host and port, such as 127.0.0.1:7070, or 0.0.0.0:7070 for every interface", setting[0])
		}
	}
	return nil
}

// IsLoopback reports whether only this machine can reach a listening address.
func IsLoopback(hostPort string) bool {
	host, _, _ := net.SplitHostPort(hostPort)
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && ip.IsLoopback()
}
