package pgserver

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// home is a server's temporary directory and the account that runs in it.
type home struct {
	dir      string
	account  *syscall.Credential // nil for our own
	janitor  *exec.Cmd
	lifeline io.Closer
}

// janitorScript waits for its input to close, which the kernel sees to even if
// this process is killed. Then it stops the server and removes the directory.
const janitorScript = `read _
pidfile="$1/data/postmaster.pid"
if read pid <"$pidfile" && kill -QUIT "$pid"; then
	for _ in 1 2 3 4 5 6 7 8 9 10; do [ -e "$pidfile" ] && sleep 1; done
fi
rm -rf "$1"`

func newHome() (*home, error) {
	h := &home{account: unprivilegedAccount()}
	parent := os.TempDir()
	if h.account != nil && !openToAll(parent) {
		parent = "/tmp"
	}
	var err error
	if h.dir, err = os.MkdirTemp(parent, "idemesh-postgres-"); err != nil {
		return nil, err
	}
	h.janitor = h.command(context.Background(), "/bin/sh", "-c", janitorScript, "janitor", h.dir)
	if err = h.own(h.dir); err == nil {
		h.lifeline, err = h.janitor.StdinPipe()
	}
	if err == nil {
		err = h.janitor.Start()
	}
	if err != nil {
		return nil, errors.Join(err, os.Remove(h.dir))
	}
	return h, nil
}

// unprivilegedAccount returns whom root must become, as Postgres refuses root.
func unprivilegedAccount() *syscall.Credential {
	if os.Geteuid() != 0 {
		return nil
	}
	account := &syscall.Credential{Uid: 65534, Gid: 65534}
	if nobody, err := user.Lookup("nobody"); err == nil {
		uid, _ := strconv.ParseInt(nobody.Uid, 10, 64)
		gid, _ := strconv.ParseInt(nobody.Gid, 10, 64)
		account.Uid, account.Gid = uint32(uid), uint32(gid)
	}
	return account
}

// openToAll reports whether any account can reach dir.
func openToAll(dir string) bool {
	info, err := os.Stat(dir)
	if err != nil || info.Mode()&0o001 == 0 {
		return false
	}
	return filepath.Dir(dir) == dir || openToAll(filepath.Dir(dir))
}

func (h *home) data() string { return filepath.Join(h.dir, "data") }

// command runs in a process group of its own, so that Ctrl-C reaches only this
// process, which then stops things in order.
func (h *home) command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir = h.dir
	cmd.Env = []string{"PATH=/usr/bin:/bin", "LC_ALL=C", "TZ=UTC"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: h.account, Setpgid: true}
	return cmd
}

// own hands a tree to the server's account, the top last so that the account
// cannot change what is still being walked.
func (h *home) own(root string) error {
	if h.account == nil {
		return nil
	}
	chown := func(path string) error { return os.Lchown(path, int(h.account.Uid), int(h.account.Gid)) }
	err := filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || path == root {
			return err
		}
		return chown(path)
	})
	return errors.Join(err, chown(root))
}

// fill makes the data directory a copy of another.
func (h *home) fill(source string) error {
	if err := os.RemoveAll(h.data()); err != nil {
		return err
	}
	if err := os.Mkdir(h.data(), 0o700); err != nil {
		return err
	}
	if err := os.CopyFS(h.data(), os.DirFS(source)); err != nil {
		return fmt.Errorf("copy the data directory: %w", err)
	}
	return h.own(h.data())
}

func (h *home) remove() error {
	_ = h.lifeline.Close()
	// The janitor's own verdict adds nothing to that of RemoveAll.
	_ = h.janitor.Wait()
	return os.RemoveAll(h.dir)
}
