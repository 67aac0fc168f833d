package agent

import (
	"crypto/tls"
	"log/slog"
	"sync"
	"time"

	"github.com/idemesh/idemesh/internal/config"
)

const rereadCertificateAfter = time.Second

// certificate follows its files, so that a renewal needs no restart.
type certificate struct {
	files  config.TLS
	logger *slog.Logger

	mu      sync.Mutex
	current *tls.Certificate
	read    time.Time
	failing bool
}

func serverTLS(files config.TLS, logger *slog.Logger) (*tls.Config, error) {
	first, err := files.Certificate()
	if err != nil {
		return nil, err
	}
	c := &certificate{files: files, logger: logger, current: first, read: time.Now()}
	return &tls.Config{GetCertificate: c.get, NextProtos: []string{"h2", "http/1.1"}, MinVersion: tls.VersionTLS12}, nil
}

func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.read) < rereadCertificateAfter {
		return c.current, nil
	}
	renewed, err := c.files.Certificate()
	if err == nil {
		c.current = renewed
	} else if !c.failing {
		c.logger.Warn("keeping the previous certificate", "error", err)
	}
	c.read, c.failing = time.Now(), err != nil
	return c.current, nil
}
