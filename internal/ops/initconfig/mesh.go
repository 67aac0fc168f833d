package initconfig

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/internal/config"
)

// SecretsDir is the folder, beside the file, of a whole mesh's secrets.
const SecretsDir = "secrets"

// Mesh is all of a file but its table.
type Mesh struct {
	Region  string
	Regions map[string]config.Region
	Webhook string
}

// Alone returns a mesh whose other regions are left to the reader.
func Alone(region, database string) Mesh {
	return Mesh{Region: region, Regions: map[string]config.Region{region: {Database: database}}}
}

// Whole reports whether the agents are named. The file then needs WriteSecrets, and no more settings.
func (m Mesh) Whole() bool { return m.Regions[m.Region].Agent != "" }

// Add takes the values of --agent and --peer-database, each NAME=URL, and of --webhook.
func (m *Mesh) Add(agents, databases []string, webhook, role string) error {
	for _, given := range agents {
		name, address, _ := strings.Cut(given, "=")
		region := m.Regions[name]
		if region.Agent != "" || address == "" {
			return errors.New("--agent takes each region once, such as eu-west=https://agent.eu-west.example:7070")
		}
		region.Agent = address
		m.Regions[name] = region
	}
	for _, given := range databases {
		name, address, _ := strings.Cut(given, "=")
		region, listed := m.Regions[name]
		if !listed || region.Database != "" || config.CheckDatabaseURL(address) != nil {
			return errors.New("--peer-database takes each other region of --agent once, such as eu-west=postgres://db.eu-west.example/app")
		}
		var err error
		if region.Database, err = AgentURL(address, role); err != nil {
			return err
		}
		m.Regions[name] = region
	}
	m.Webhook = webhook
	if !m.Whole() && (len(agents) > 0 || webhook != "") {
		return fmt.Errorf("name this region's agent too: --agent %s=URL", m.Region)
	}
	c := config.Default()
	c.Region, c.Regions, c.Secret = m.Region, m.Regions, newSecret()
	if webhook != "" {
		c.Compensation.Webhook.URL, c.Compensation.Webhook.Secret = webhook, newSecret()
	}
	return c.Validate()
}

func (m Mesh) write(f *file) {
	f.linef("# One file can serve every region, if each has a database and an agent: IDEMESH_REGION or --region overrides this line.")
	f.linef("region: %s", scalar(m.Region))
	if m.Whole() {
		f.linef("secret: ${file:%s/mesh}\nadmin_token: ${file:%[1]s/admin-token}", SecretsDir)
		m.writeListener(f)
	} else {
		f.linef("secret: ${IDEMESH_SECRET}  # the same in every region; make one with: openssl rand -hex 32")
	}
	f.linef("\n# Give passwords in ~/.pgpass, in PGPASSWORD, or in the same way as the secret above.\nregions:")
	for _, name := range slices.Sorted(maps.Keys(m.Regions)) {
		f.linef("  %s:", scalar(name))
		for _, setting := range [][2]string{{"database", m.Regions[name].Database}, {"agent", m.Regions[name].Agent}} {
			if setting[1] != "" {
				f.linef("    %s: %s", setting[0], scalar(setting[1]))
			}
		}
	}
	if !m.Whole() {
		f.linef("  # Add each other region, with the URL of its agent:\n  # eu-west:\n  #   agent: https://agent.eu-west.example:7070")
	}
	if m.Webhook != "" {
		f.linef("\ncompensation:\n  webhook:\n    url: %s\n    secret: ${file:%s/webhook}", scalar(m.Webhook), SecretsDir)
	}
	f.linef("")
}

func (m Mesh) writeListener(f *file) {
	own, _ := url.Parse(m.Regions[m.Region].Agent) // Add has checked it.
	host, port := "0.0.0.0", "7070"
	if own.Port() != "" {
		port = own.Port()
	}
	if config.IsLoopback(own.Host) {
		host = strings.TrimSuffix(own.Host, ":"+port)
	}
	f.linef(`listen: {agent: "%s:${AGENT_PORT:-%s}"}`, host, port)
	if own.Scheme == "https" {
		f.linef("tls: {cert: /etc/idemesh/cert.pem, key: /etc/idemesh/key.pem}  # add ca for a private authority, and client_ca for mutual TLS")
	}
}

// WriteSecrets makes SecretsDir in dir, for its owner alone. It keeps the secrets that are there, which may be in use.
func WriteSecrets(dir string) error {
	dir = filepath.Join(dir, SecretsDir)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for name, prefix := range map[string]string{"mesh": "", "admin-token": "", "webhook": "whsec_"} {
		path := filepath.Join(dir, name)
		if _, err := os.Lstat(path); err == nil {
			continue
		}
		if err := os.WriteFile(path, []byte(prefix+newSecret()+"\n"), 0o600); err != nil {
			return err
		}
	}
	return nil
}

func newSecret() string {
	secret := make([]byte, 33)
	rand.Read(secret)
	return base64.StdEncoding.EncodeToString(secret)
}
