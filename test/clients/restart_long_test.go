//go:build long

package clients

import (
	"net"
	"testing"
)

func TestKeysInDoubtAfterPlainRestartsLong(t *testing.T) {
	const restarts = 40
	var inDoubt [2]int
	for i, reuse := range []bool{false, true} {
		address := freeAddress(t)
		host, port, _ := net.SplitHostPort(address)
		script := `const server = http.createServer(application).listen(` + port + `, '` + host + `');
			process.on('SIGTERM', () => server.close(() => process.exit()));`
		inDoubt[i] = restartUnderLoad(t, restarts, script, address, nil, reuse)
		t.Logf("with reuse_connections: %t, %d keys are in doubt after %d restarts", reuse, inDoubt[i], restarts)
	}
	if inDoubt[0] > inDoubt[1] {
		t.Error("new connections lose more keys than reused ones")
	}
}
