// Package certtest is a certificate authority for tests.
package certtest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
)

// Authority issues certificates for 127.0.0.1.
type Authority struct {
	t           testing.TB
	certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

// New returns an authority with a name of its own.
func New(t testing.TB) *Authority {
	a := &Authority{t: t}
	a.certificate, a.key = a.sign(&x509.Certificate{IsCA: true, BasicConstraintsValid: true})
	return a
}

// Files returns the settings of mutual TLS under this authority alone. edits change the certificate.
func (a *Authority) Files(edits ...func(*x509.Certificate)) config.TLS {
	dir := a.t.TempDir()
	files := config.TLS{Cert: filepath.Join(dir, "cert.pem"), Key: filepath.Join(dir, "key.pem"), CA: filepath.Join(dir, "ca.pem"), ClientCA: filepath.Join(dir, "client-ca.pem")}
	a.Issue(files, edits...)
	a.Trust(files.CA)
	a.Trust(files.ClientCA)
	return files
}

// Issue writes a new certificate and its key.
func (a *Authority) Issue(files config.TLS, edits ...func(*x509.Certificate)) {
	template := &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth}}
	template.NotAfter = a.certificate.NotAfter
	for _, edit := range edits {
		edit(template)
	}
	certificate, key := a.sign(template)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	a.must(err)
	a.write(files.Cert, "CERTIFICATE", certificate.Raw)
	a.write(files.Key, "PRIVATE KEY", private)
}

// Trust writes a file of this authority and the others.
func (a *Authority) Trust(path string, others ...*Authority) {
	blocks := [][]byte{a.certificate.Raw}
	for _, other := range others {
		blocks = append(blocks, other.certificate.Raw)
	}
	a.write(path, "CERTIFICATE", blocks...)
}

func (a *Authority) sign(template *x509.Certificate) (*x509.Certificate, *ecdsa.PrivateKey) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	a.must(err)
	template.Subject = pkix.Name{CommonName: rand.Text()}
	issuer, issuerKey := a.certificate, a.key
	if issuer == nil {
		issuer, issuerKey, template.NotAfter = template, key, time.Now().Add(24*time.Hour)
	}
	raw, err := x509.CreateCertificate(rand.Reader, template, issuer, key.Public(), issuerKey)
	a.must(err)
	certificate, err := x509.ParseCertificate(raw)
	a.must(err)
	return certificate, key
}

// write saves a file as a Windows editor would.
func (a *Authority) write(path, kind string, blocks ...[]byte) {
	text := []byte("\uFEFF")
	for _, block := range blocks {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: block})...)
	}
	a.must(os.WriteFile(path, []byte(strings.ReplaceAll(string(text), "\n", "\r\n")), 0o600))
}

func (a *Authority) must(err error) {
	if err != nil {
		a.t.Fatal(err)
	}
}
