package monitoring

import (
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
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
		var judged time.Time
		err := conn.QueryRow(t.Context(), `
			INSERT INTO idemesh.compensations (id, kind, state, reason, key, key_parts, loser, keep_until)
			VALUES ($1, 'in_doubt', 'held', 'lease_expired', '{}', ARRAY['shop', 'payment', $1], '{"region": "us-east", "row": {}}', 0)
			RETURNING judged_at`, id).Scan(&judged)
		if err != nil {
			t.Fatal(err)
		}
		printed.shell(t, block[1], "ID="+id, "JUDGED_AT="+judged.UTC().Format(time.RFC3339Nano))
	}
}

// shell runs commands with the runbook's variables, and agrees to what they ask.
func (printed addresses) shell(t *testing.T, commands string, variables ...string) {
	cmd := exec.CommandContext(t.Context(), "sh", "-euc", commands)
	cmd.Env = slices.Concat(os.Environ(), variables, []string{
		"PATH=" + filepath.Dir(meshtest.Binary(t)) + ":" + os.Getenv("PATH"), "IDEMESH_CONFIG=" + printed["config"][0], "IDEMESH_REGION=",
		"DATABASE=" + printed["database"][0], "AGENT=" + printed["agent"][0], "PEER=ap-south", "TARGET=us-east",
	})
	cmd.Stdin = strings.NewReader("y\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%s%v\n%s", commands, err, out)
	}
}
