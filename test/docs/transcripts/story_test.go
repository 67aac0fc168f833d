package transcripts

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const table = `CREATE TABLE payment_keys (
    account      text        NOT NULL,
    key          text        NOT NULL,
    request_hash text        NOT NULL,
    created_at   timestamptz NOT NULL DEFAULT now(),
    finished_at  timestamptz,
    status_code  integer,
    charge_id    text,
    PRIMARY KEY (account, key)
);
`

type story struct {
	*transcript
	mesh     *meshtest.Mesh
	us, eu   *meshtest.Region
	webhooks chan string
}

func TestTheManualShowsWhatIsPrinted(t *testing.T) {
	s := story{transcript: &transcript{t: t, outputs: map[string]string{"table": table}}, webhooks: make(chan string, 10)}
	receiver := httptest.NewServer(http.HandlerFunc(s.receive))
	t.Cleanup(receiver.Close)
	s.mesh = meshtest.New(t, meshtest.Options{
		Names: []string{"us-east", "eu-west"}, DDL: table, Processes: true, Dedicated: true,
		Postgres: pgserver.Options{Settings: map[string]string{"fsync": "on", "max_slot_wal_keep_size": "20GB", "timezone": "UTC"}},
		Configure: func(c *config.Config) {
			c.Lease, c.Routing.RecoverAfter = time.Second, time.Second
			c.Compensation.Webhook.URL, c.Compensation.Webhook.Secret = receiver.URL, "whsec_"+strings.Repeat("A", 44)
		},
	})
	s.us, s.eu = s.mesh.A, s.mesh.B

	s.adopt()
	s.chargeTwice()
	s.reuseAKey()
	s.loseAnOutcome()
	checkManual(t, s.outputs)
}

func (s *story) receive(_ http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	var indented bytes.Buffer
	if err != nil || json.Indent(&indented, bytes.TrimSpace(body), "", "  ") != nil {
		s.t.Errorf("the webhook's body is %q: %v", body, err)
	}
	var headers string
	for _, name := range []string{"Content-Type", "webhook-id", "webhook-timestamp", "webhook-signature"} {
		headers += name + ": " + r.Header.Get(name) + "\n"
	}
	s.webhooks <- headers + "\n" + indented.String() + "\n"
}

func claim(region *meshtest.Region, key, hash string, at time.Time) {
	region.DB.Exec(pgtest.App, "INSERT INTO payment_keys (account, key, request_hash, created_at) VALUES ('acme', $1, $2, $3)", key, hash, at)
}

func complete(region *meshtest.Region, key, charge string, at time.Time) {
	region.DB.Exec(pgtest.App, "UPDATE payment_keys SET finished_at = $3, status_code = 201, charge_id = $2 WHERE account = 'acme' AND key = $1", key, charge, at)
}

func pay(region *meshtest.Region, key, hash, charge string, at time.Time) {
	claim(region, key, hash, at)
	complete(region, key, charge, at)
}

// item waits until us-east has a compensation for the key in a state, and has heard its peer since. It returns the id.
func (s *story) item(key, state string) string {
	var ids []string
	wait.For(s.t, "an item that is "+state, func() bool {
		ids = pgtest.Column[string](s.us.DB, "SELECT id FROM idemesh.compensations WHERE key->>'key' = $1 AND state = $2", key, state)
		return len(ids) == 1
	})
	wait.For(s.t, "the peer to be heard", func() bool {
		return !strings.Contains(s.us.Command("compensations", "show", ids[0]), "Not yet heard")
	})
	return ids[0]
}

// adopt follows docs/start/adopting.md. The agents run with the mapping that init wrote.
func (s *story) adopt() {
	earlier := s.at("08:00:00")
	pay(s.us, "order-1", "7d1a", "ch_1", earlier)
	pay(s.eu, "order-2", "03be", "ch_2", earlier)

	file, owner := filepath.Join(s.t.TempDir(), "idemesh.yaml"), s.us.DB.URL(pgtest.Owner)
	s.names = []string{
		" --agent-role agent --output " + file, "", file, "idemesh.yaml",
		" --agent us", " \\\n    --agent us", " --peer-database", " \\\n    --peer-database",
		"//agent@db.", "//idemesh@db.",
		owner, "postgres://owner@db.us-east.example/app", s.us.DB.URL(pgtest.Agent), "postgres://idemesh@db.us-east.example/app",
	}
	for _, region := range s.mesh.Regions {
		s.names = append(s.names, s.us.Config.Regions[region.Name].Agent, "http://agent."+region.Name+".example:7070")
	}
	s.command("init", s.us, "init", "--database", owner, "--region", "us-east", "--table", "payment_keys",
		"--agent", "us-east=http://agent.us-east.example:7070", "--agent", "eu-west=http://agent.eu-west.example:7070",
		"--peer-database", "eu-west=postgres://db.eu-west.example/app", "--webhook", "https://billing.example/undo", "--agent-role", "agent", "--output", file)
	written, err := os.ReadFile(file)
	must(s.t, err)
	s.record("init-file", string(written))
	guessed, err := config.Load(file, "us-east")
	must(s.t, err)
	s.us.Config.Table, s.eu.Config.Table = guessed.Table, guessed.Table

	s.mesh.Start()
	s.mesh.Converge()
	wait.For(s.t, "a healthy status", func() bool {
		delete(s.outputs, "status")
		status := s.command("status", s.us, "status")
		return strings.Contains(status, "in sync") && strings.Contains(status, "voting; a key") && strings.Contains(status, " met ")
	})
	s.command("verify", s.us, "verify")
	s.command("doctor-after", s.us, "doctor")
}

// chargeTwice follows docs/understand/double-charge.md.
func (s *story) chargeTwice() {
	const key, hash = "order-17", "9f2c"
	s.mesh.Cut()
	claim(s.us, key, hash, s.at("09:00:00"))
	claim(s.eu, key, hash, s.at("09:00:05"))
	s.rows("rows-pending", key, s.us, s.eu)
	complete(s.eu, key, "ch_eu", s.at("09:00:06"))
	complete(s.us, key, "ch_us", s.at("09:00:09"))
	s.rows("rows-completed", key, s.us, s.eu)

	s.at("09:00:30")
	s.mesh.Heal()
	s.mesh.Converge()
	s.item(key, "done")
	s.rows("rows-merged", key, s.us, s.eu)
	s.record("webhook", <-s.webhooks)
	s.command("keys-show", s.us, "keys", "show", "acme", key)
}

// reuseAKey is the first example of docs/how-to/held-items.md.
func (s *story) reuseAKey() {
	const key = "order-18"
	s.mesh.Cut()
	pay(s.us, key, "51c0", "ch_a", s.at("10:00:00"))
	pay(s.eu, key, "e7b4", "ch_b", s.at("10:00:20"))
	s.at("10:01:00")
	s.mesh.Heal()
	s.mesh.Converge()
	id := s.item(key, "held")
	s.command("list-held", s.us, "compensations", "list", "--state", "held")
	s.command("show-held", s.us, "compensations", "show", id)

	s.at("10:15:00")
	judged := pgtest.Value[time.Time](s.us.DB, "SELECT greatest(judged_at, state_since) FROM idemesh.compensations WHERE id = $1", id).UTC().Format(time.RFC3339Nano)
	s.command("approve", s.us, "compensations", "approve", id, "--judged-at", judged, "--note", "one order, two charges")
	s.item(key, "done")
}

// loseAnOutcome is the second example of docs/how-to/held-items.md.
func (s *story) loseAnOutcome() {
	const key, hash = "order-19", "c3d8"
	s.mesh.Cut()
	claim(s.us, key, hash, s.at("11:00:00"))
	pay(s.eu, key, hash, "ch_c", s.at("11:00:05"))
	s.at("11:01:00")
	s.mesh.Heal()
	s.mesh.Converge()
	s.command("show-in-doubt", s.us, "compensations", "show", s.item(key, "held"))
}
