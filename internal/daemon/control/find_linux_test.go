package control

import (
	"errors"
	"io/fs"
	"path/filepath"
	"testing"
)

func TestAMissingConfigIsTheErrorOnlyIfTheUserHasNamedIt(t *testing.T) {
	t.Setenv(SocketVariable, "")
	id := Identity{ConfigPath: filepath.Join(t.TempDir(), "config.toml")}
	if _, err := Connect(Target{Identity: id, Chosen: true}); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("with -c: %v", err)
	}
	// It may find a router that runs on this machine, but must not speak of the file.
	if _, err := (Target{Identity: id}).socket(); errors.Is(err, fs.ErrNotExist) {
		t.Errorf("without -c: %v", err)
	}
}
