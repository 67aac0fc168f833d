package pgserver

import (
	"strings"
	"testing"
)

func TestFindSaysWhatToInstall(t *testing.T) {
	for _, test := range []struct{ bin, version, want string }{
		{"", "99", "apt-get install postgresql"},
		{"", "14", "must be a major version, 15 or later"},
		{t.TempDir(), "", "must name a directory with initdb and postgres"},
	} {
		t.Setenv(binVariable, test.bin)
		t.Setenv(versionVariable, test.version)
		if _, err := Find(t.Context()); err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("got %v, want %s", err, test.want)
		}
	}
}
