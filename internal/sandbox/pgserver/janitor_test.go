package pgserver

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestServerGoesAwayWhenItsParentIsKilled(t *testing.T) {
	const childVariable = "IDEMESH_TEST_CHILD"
	if os.Getenv(childVariable) != "" {
		server, err := Start(t.Context(), Options{})
		if err != nil {
			t.Fatal(err)
		}
		fmt.Println(server.Addr(), server.home.dir)
		_, _ = io.Copy(io.Discard, os.Stdin)
		return
	}
	child := exec.Command(os.Args[0], "-test.run", t.Name())
	child.Env = append(os.Environ(), childVariable+"=1")
	_, _ = child.StdinPipe()
	out, _ := child.StdoutPipe()
	if err := child.Start(); err != nil {
		t.Fatal(err)
	}
	var addr, dir string
	_, scanErr := fmt.Fscan(bufio.NewReader(out), &addr, &dir)
	_, statErr := os.Stat(dir)
	_ = child.Process.Kill()
	_ = child.Wait()
	if scanErr != nil || statErr != nil {
		t.Fatalf("the child started no server: %v, %v", scanErr, statErr)
	}
	wait.For(t, "the directory to go", func() bool {
		_, err := os.Stat(dir)
		return os.IsNotExist(err)
	})
	if listener, err := net.Listen("tcp", addr); err != nil {
		t.Errorf("the server still holds its port: %v", err)
	} else {
		_ = listener.Close()
	}
}
