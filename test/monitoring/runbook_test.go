package monitoring

import (
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/localmesh/meshtest"
)

var shellBlock = regexp.MustCompile("(?s)```sh\n(.*?)```")

// runRunbook runs each block of commands in the demo's first region, with a new held item as $ID.
func runRunbook(t *testing.T, printed addresses) {
	conn, err := pgx.Connect(t.Context(), printed["database"][0])
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	blocks := shellBlock.FindAllStringSubmatch(read(t, root+"docs/runbook.md"), -1)
	if len(blocks) == 0 {
		t.Fatal("the runbook has no commands")
	}
	for _, block := range blocks {
		id := rand.Text()
		_, err := conn.Exec(t.Context(), `
			INSERT INTO idemesh.compensations (id, kind, state, reason, key, key_parts, loser, keep_until)
			VALUES ($1, 'in_doubt', 'held', 'lease_expired', '{}', ARRAY['shop', 'payment', $1], '{"region": "us-east", "row": {}}', 0)`, id)
		if err != nil {
			t.Fatal(err)
		}
		cmd := exec.CommandContext(t.Context(), "sh", "-euc", block[1])
		cmd.Env = append(os.Environ(), "PATH="+filepath.Dir(meshtest.Binary(t))+":"+os.Getenv("PATH"),
			"IDEMESH_CONFIG="+printed["config"][0], "IDEMESH_REGION=", "DATABASE="+printed["database"][0], "AGENT="+printed["agent"][0], "ID="+id)
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("%s%v\n%s", block[1], err, out)
		}
	}
}
