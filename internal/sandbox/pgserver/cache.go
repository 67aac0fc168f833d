package pgserver

import (
	"os"
	"path/filepath"
)

func cacheDir() (string, error) {
	root, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(root, "idemesh")
	return dir, os.MkdirAll(dir, 0o700)
}

// publish makes dir appear whole or not at all. Of several processes that
// write it at once, the first wins.
func publish(dir string, write func(draft string) error) error {
	draft, err := os.MkdirTemp(filepath.Dir(dir), "draft-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(draft)
	if err := write(draft); err != nil {
		return err
	}
	if err := os.Rename(draft, dir); err != nil && !os.IsExist(err) {
		return err
	}
	return nil
}
