package db_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func connect(t *testing.T, url string) *pgxpool.Pool {
	pool, err := db.Connect(t.Context(), url)
	must(t, err)
	t.Cleanup(pool.Close)
	return pool
}

func TestEachConnectionReadsThePasswordFileAnew(t *testing.T) {
	t.Parallel()
	server, file := pgtest.NewServer(t, pgserver.Options{Password: "first"}), filepath.Join(t.TempDir(), "pgpass")
	must(t, os.WriteFile(file, []byte("*:*:*:agent:first\n"), 0o600))
	pool := connect(t, "postgres://agent@"+server.Addr()+"/postgres?sslmode=disable&passfile="+file)
	must(t, pool.Ping(t.Context()))

	must(t, server.Exec(t.Context(), "ALTER ROLE agent PASSWORD 'second'"))
	must(t, os.WriteFile(file, []byte("*:*:*:agent:second\n"), 0o600))
	pool.Reset()
	must(t, pool.Ping(t.Context()))
}

// writeCertificate saves a certificate and its key in one file.
func writeCertificate(t *testing.T, file string, serial int64) tls.Certificate {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(serial)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	text := append(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})...)
	must(t, os.WriteFile(file, text, 0o600))
	return tls.Certificate{Certificate: [][]byte{certificate}, PrivateKey: key}
}

func TestEachConnectionReadsTheClientCertificateAnew(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "client.pem")
	settings := &tls.Config{Certificates: []tls.Certificate{writeCertificate(t, file, 1)}, ClientAuth: tls.RequireAnyClientCert}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	// The server agrees to TLS, notes the certificate and hangs up.
	shown := make(chan int64, 8)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_, _ = io.CopyN(io.Discard, conn, 8)
			_, _ = conn.Write([]byte("S"))
			if secure := tls.Server(conn, settings); secure.Handshake() == nil {
				shown <- secure.ConnectionState().PeerCertificates[0].SerialNumber.Int64()
			} else {
				shown <- 0
			}
			_ = conn.Close()
		}
	}()
	url := "postgres://agent@" + listener.Addr().String() + "/app?sslmode=require&sslcert=" + file + "&sslkey=" + file
	pool := connect(t, url)
	for serial := int64(1); serial <= 2; serial++ {
		writeCertificate(t, file, serial)
		err := pool.Ping(t.Context())
		if got := <-shown; got != serial {
			t.Errorf("the server was shown certificate %d, want %d (%v)", got, serial, err)
		}
	}
	must(t, os.Remove(file))
	if err := pool.Ping(t.Context()); err == nil || !strings.Contains(err.Error(), file) {
		t.Errorf("without the file: %v", err)
	}
}

func TestSettingsSurviveAProxyAndOverrideTheServersDefaults(t *testing.T) {
	t.Parallel()
	database := pgtest.New(t)
	want := map[string]string{"DateStyle": "ISO, YMD", "statement_timeout": "0", "idle_session_timeout": "0", "default_transaction_isolation": "read committed"}
	defaults := []string{"DateStyle = German", "statement_timeout = '1h'", "idle_session_timeout = '1h'", "default_transaction_isolation = serializable"}
	if pgtest.Value[bool](database, "SELECT current_setting('transaction_timeout', true) IS NOT NULL") {
		want["transaction_timeout"], defaults = "0", append(defaults, "transaction_timeout = '1h'")
	}
	for _, setting := range defaults {
		database.Exec(pgtest.Superuser, "ALTER DATABASE "+database.Name+" SET "+setting)
	}
	// The address's own settings arrive too, however they are given.
	url := database.URLVia(pgtest.Proxy(t, database.Server.Addr(), "options"), pgtest.Agent) + "&options=-c%20work_mem%3D7MB&shop.name=a%20%5Cb"
	want["work_mem"], want["shop.name"] = "7MB", `a \b`

	config, err := db.ConnConfig(url)
	must(t, err)
	conn, err := db.Dial(t.Context(), config)
	must(t, err)
	defer db.Close(conn)
	pool := connect(t, url)
	for name, value := range want {
		var single, pooled string
		must(t, conn.QueryRow(t.Context(), "SELECT current_setting($1)", name).Scan(&single))
		must(t, pool.QueryRow(t.Context(), "SELECT current_setting($1)", name).Scan(&pooled))
		if single != value || pooled != value {
			t.Errorf("%s is %q, and %q in a pool; want %q", name, single, pooled, value)
		}
	}
}
