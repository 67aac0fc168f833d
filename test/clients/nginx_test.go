package clients

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// startNginx runs a server block that listens on address.
func startNginx(t *testing.T, address, server string) {
	dir := t.TempDir()
	conf := "daemon off; master_process off; pid nginx.pid; events {}\nhttp { access_log off;\n"
	for _, use := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		conf += use + "_temp_path " + use + ";\n"
	}
	conf += server + "}"
	must(t, os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(conf), 0o600))
	binary, err := exec.LookPath("nginx")
	if err != nil {
		binary = "/usr/sbin/nginx" // Only root has it on the PATH.
	}
	nginx := exec.CommandContext(t.Context(), binary, "-p", dir, "-c", "nginx.conf", "-e", "stderr")
	nginx.Stderr = t.Output()
	must(t, nginx.Start())
	t.Cleanup(func() { _ = nginx.Wait() })
	wait.NoError(t, "nginx", func() error {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

// By default nginx holds an answer back until its buffer is full.
func TestEachFrameOfAStreamPassesThroughNginxAtOnce(t *testing.T) {
	b := peer.New(peer.Options{Region: "b", Secrets: []string{"secret"}})
	taken := make(chan struct{})
	peer.HandleStream(b, "sizes", func(ctx context.Context, _ string, sizes []int, send func([]byte) error) error {
		for _, size := range sizes {
			if err := send(make([]byte, size)); err != nil {
				return err
			}
			select {
			case <-taken:
			case <-ctx.Done():
			}
		}
		return nil
	})
	agent := httptest.NewServer(b)
	defer agent.Close()
	address := freeAddress(t)
	startNginx(t, address, fmt.Sprintf("server { listen %s; location / { proxy_pass %s; } }", address, agent.URL))

	a := peer.New(peer.Options{Region: "a", Secrets: []string{"secret"}, Agents: map[string]string{"b": "http://" + address}})
	defer a.Close()
	sizes, done := []int{1, 0, 3 << 20, 2}, errors.New("done")
	err := peer.Follow(t.Context(), a, "b", "sizes", sizes, func(frame []byte) error {
		if len(frame) != sizes[0] {
			return fmt.Errorf("got a frame of %d bytes, want %d", len(frame), sizes[0])
		}
		if sizes = sizes[1:]; len(sizes) == 0 {
			return done
		}
		taken <- struct{}{}
		return nil
	})
	if !errors.Is(err, done) {
		t.Error(err)
	}
}
