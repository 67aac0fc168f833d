package deploy

import (
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

const (
	ownerPassword = "of-the-owner"
	agentPassword = "of-the-agent"
)

// agentSecrets are what an operator gives every agent.
var agentSecrets = map[string]string{"IDEMESH_SECRET": strings.Repeat("s", 32), "IDEMESH_TOKEN": "token", "PGPASSWORD": agentPassword}

// peerOf pairs the regions of the example configurations.
var peerOf = map[string]string{"us-east": "eu-west", "eu-west": "us-east"}

// newEstate starts the two databases that the example configurations name.
func newEstate(t *testing.T) (ports, map[string]*pgserver.Server) {
	estate, servers := ports{}, map[string]*pgserver.Server{}
	for region := range peerOf {
		server := pgtest.NewServer(t, pgserver.Options{Password: ownerPassword})
		must(server.CreateDatabase(t.Context(), "app"))
		if err := server.Exec(t.Context(), "CREATE ROLE idemesh LOGIN REPLICATION PASSWORD '"+agentPassword+"'"); err != nil {
			t.Fatal(err)
		}
		estate["db."+region+".example:5432"], servers[region] = server.Addr(), server
	}
	return estate, servers
}

// host returns the machine that is known as agent.REGION.example.
func (p ports) host(t *testing.T, region string) *machine {
	return newMachine(t, func(host, port string) string {
		if host == "0.0.0.0" || host == "127.0.0.1" {
			host = "agent." + region + ".example"
		}
		return p.of(t, host+":"+port)
	})
}
