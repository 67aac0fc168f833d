package config

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
)

// TLS is the `tls` section. Its settings name PEM files.
type TLS struct {
	// Cert and Key turn on TLS for listen.agent and listen.gateway.
	Cert string `yaml:"cert"`
	Key  string `yaml:"key"`
	// CA replaces the system's authorities in calls to agents and gateways.
	CA string `yaml:"ca"`
	// ClientCA makes peers show a certificate from one of its authorities.
	ClientCA string `yaml:"client_ca"`
}

// validateTLS opens no file: a command may run where the key is out of reach.
func (c *Config) validateTLS() error {
	switch {
	case (c.TLS.Cert == "") != (c.TLS.Key == ""):
		return errors.New("tls needs both cert and key, or neither")
	case c.TLS.ClientCA == "":
		return nil
	case c.TLS.Cert == "":
		return errors.New("tls.client_ca needs tls.cert and tls.key, which this region shows to its peers")
	}
	for _, name := range c.RegionNames() {
		if r := c.Regions[name]; slices.ContainsFunc([]string{r.Agent, r.Gateway}, isPlainHTTP) {
			return fmt.Errorf("regions.%s has an http URL, which would get around tls.client_ca: write https://", name)
		}
	}
	return nil
}

func isPlainHTTP(address string) bool { return strings.HasPrefix(strings.ToLower(address), "http:") }

// ServerAuthorities reads tls.ca; nil means the system's.
func (t *TLS) ServerAuthorities() (*x509.CertPool, error) { return readAuthorities("tls.ca", t.CA) }

// ClientAuthorities reads tls.client_ca; nil means that peers need no certificate.
func (t *TLS) ClientAuthorities() (*x509.CertPool, error) {
	return readAuthorities("tls.client_ca", t.ClientCA)
}

func readAuthorities(setting, path string) (*x509.CertPool, error) {
	if path == "" {
		return nil, nil
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", setting, err)
	}
	pool := x509.NewCertPool()
	if text, err := decodeText(data); err != nil || !pool.AppendCertsFromPEM([]byte(text)) {
		return nil, fmt.Errorf("%s: %s holds no certificate in PEM form", setting, path)
	}
	return pool, nil
}

// Certificate reads the region's certificate and its key.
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
