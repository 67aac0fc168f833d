package config

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"strings"
)

// TLS is the `tls` section. Its settings name PEM files.
type TLS struct {
	// Cert and Key turn on TLS for listen.agent and listen.gateway.
	Cert string `yaml:"cert"`
	Key  string `yaml:"key"`
	// CA replaces the system's authorities in calls to agents and gateways.
	CA string `yaml:"ca"`
}

// validate opens no file: a command may run where the key is out of reach.
func (t *TLS) validate() error {
	if (t.Cert == "") != (t.Key == "") {
		return errors.New("tls needs both cert and key, or neither")
	}
	return nil
}

// Client returns the settings for calling agents and gateways; nil means the defaults.
func (t *TLS) Client() (*tls.Config, error) {
	if t.CA == "" {
		return nil, nil
	}
	data, err := os.ReadFile(t.CA)
	if err != nil {
		return nil, fmt.Errorf("tls.ca: %w", err)
	}
	roots := x509.NewCertPool()
	if text, err := decodeText(data); err != nil || !roots.AppendCertsFromPEM([]byte(text)) {
		return nil, fmt.Errorf("tls.ca: %s holds no certificate in PEM form", t.CA)
	}
	return &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}, nil
}

// Certificate reads the listeners' certificate and its key.
func (t *TLS) Certificate() (*tls.Certificate, error) {
	var texts [2]string
	for i, path := range []string{t.Cert, t.Key} {
		data, err := os.ReadFile(path)
		if err != nil {
			return nil, fmt.Errorf("tls: %w", err)
		}
		if texts[i], err = decodeText(data); err != nil {
			return nil, fmt.Errorf("tls: %s is not in PEM form", path)
		}
	}
	pair, err := tls.X509KeyPair([]byte(texts[0]), []byte(texts[1]))
	if err != nil {
		return nil, fmt.Errorf("tls.cert and tls.key must be a certificate and its key, in PEM form: %w", err)
	}
	return &pair, nil
}

const minSecretLength = 32

// Secrets returns the secret that signs and encrypts, and then the others that are accepted.
func (c *Config) Secrets() []string {
	secrets := []string{c.Secret}
	for _, secret := range c.AcceptedSecrets {
		// Between rotations, the variable that fills this is empty.
		if secret != "" {
			secrets = append(secrets, secret)
		}
	}
	return secrets
}

func (c *Config) validateCredentials() error {
	if len(c.Secret) < minSecretLength {
		return fmt.Errorf("secret must have %d characters or more, the same in every region; make one with: openssl rand -hex 32", minSecretLength)
	}
	for _, secret := range c.Secrets() {
		if len(secret) < minSecretLength {
			return fmt.Errorf("accepted_secrets must each have %d characters or more", minSecretLength)
		}
	}
	if c.AdminToken == "" && !IsLoopback(c.Listen.Agent) {
		return errors.New("listen.agent is not a loopback address, so admin_token is required; make one with: openssl rand -hex 32")
	}
	if strings.TrimSpace(c.AdminToken) != c.AdminToken || strings.ContainsAny(c.AdminToken, "\r\n") {
		return errors.New("admin_token has a line break or a space at one end, which no HTTP header can carry: remove it")
	}
	return nil
}
