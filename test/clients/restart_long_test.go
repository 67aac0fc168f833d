//go:build long

package clients

import (
	"net"
	"strconv"
	"testing"
)

func TestKeysInDoubtAfterPlainRestartsLong(t *testing.T) {
	const restarts = 40
	var inDoubt [2]int
	for i, connection := range []string{"close", "keep-alive"} {
		address := freeAddress(t)
		host, port, _ := net.SplitHostPort(address)
		script := `const server = http.createServer(application).listen(` + port + `, '` + host + `');
			server.prependListener('request', (request, response) => { if (` + strconv.FormatBool(connection == "close") + `) response.shouldKeepAlive = false });
			process.on('SIGTERM', () => server.close(() => process.exit()));`
		inDoubt[i] = restartUnderLoad(t, restarts, script, address, nil)
		t.Logf("with Connection: %s, %d keys are in doubt after %d restarts", connection, inDoubt[i], restarts)
	}
	// Both counts are a matter of chance, so only a clear excess fails.
	if inDoubt[1] > inDoubt[0]+restarts/2 {
		t.Error("reused connections lose more keys than a new one for each request")
	}
}
