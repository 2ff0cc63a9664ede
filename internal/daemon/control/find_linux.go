package control

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"qrouter/internal/config"
	"qrouter/internal/linux/rundir"
)

// Identity is what a router is found by.
type Identity struct {
	ConfigPath string
	// Name is the interface of `shape`, or the name of `exec`. Those two may have no ConfigPath.
	Name string
}

// SocketVariable tells a command inside `exec` where its router is.
const SocketVariable = "QROUTER_SOCKET"

// The default socket is named after the config file, any name, and the network
// namespace, so that no two routers share one and either is enough to find it.
func (id Identity) socketName() string {
	name := socketStem(id.ConfigPath)
	if id.Name != "" {
		name += ":" + id.Name + ":-"
	}
	return name + rundir.Network() + ".sock"
}

// RunFile returns the path of a file of this router's that lasts until the next boot, or "" if there is no place for one.
func (id Identity) RunFile(kind string) string {
	dir, err := rundir.Create()
	if err != nil {
		return ""
	}
	return filepath.Join(dir, kind+"-"+strings.TrimSuffix(id.socketName(), ".sock"))
}

func socketStem(configPath string) string {
	if absolute, err := filepath.Abs(configPath); err == nil {
		configPath = absolute
	}
	if dir, err := filepath.EvalSymlinks(filepath.Dir(configPath)); err == nil {
		configPath = filepath.Join(dir, filepath.Base(configPath))
	}
	return fmt.Sprintf("%.6x-", sha256.Sum256([]byte(configPath)))
}

// nameIn returns "" for the socket of a router that has no name.
func nameIn(path string) string {
	if parts := strings.Split(filepath.Base(path), ":"); len(parts) == 3 {
		return parts[1]
	}
	return ""
}

// removeDead takes away the named sockets that killed routers have left, since no later one may get their names.
func removeDead(dir string) {
	paths, _ := filepath.Glob(filepath.Join(dir, "*:*:*.sock")) // the pattern is valid
	for _, path := range paths {
		if info, err := os.Lstat(path); err == nil && isOld(info) && errors.Is(probe(path), unix.ECONNREFUSED) {
			_ = os.Remove(path) // another may have been quicker
		}
	}
}

// ErrNotRunning is in the error if no router is found.
var ErrNotRunning = errors.New("no router is running")

// A Target says which router a command means.
type Target struct {
	Identity
	// Chosen is set if the user has named ConfigPath.
	Chosen bool
}

func (t Target) socket() (string, error) {
	if t.Name != "" {
		return search(t.Name, func(file string) bool { return nameIn(file) == t.Name })
	}
	if own := os.Getenv(SocketVariable); own != "" && (!t.Chosen || strings.HasPrefix(filepath.Base(own), socketStem(t.ConfigPath))) {
		return pickLive([]string{own}, false, own)
	}
	path, err := socketOfFile(t.ConfigPath)
	if err != nil && !t.Chosen {
		if named, namedErr := search("a name", func(file string) bool { return nameIn(file) != "" }); !errors.Is(namedErr, ErrNotRunning) {
			return named, namedErr
		}
		if errors.Is(err, fs.ErrNotExist) { // the user has named no file, so its lack is not the news
			return "", notRunning()
		}
	}
	return path, err
}

// notRunning is the error where the user has named no router, and there is no default config.
func notRunning() error {
	_, err := search("a config", func(file string) bool { return strings.HasSuffix(file, ".sock") })
	if errors.Is(err, ErrNotRunning) && os.Geteuid() != 0 {
		return fmt.Errorf("%w as this user: try as root, or start one with `qrouter run`, `exec` or `shape`", ErrNotRunning)
	}
	if errors.Is(err, ErrNotRunning) {
		return fmt.Errorf("%w: start one with `qrouter run`, `exec` or `shape`, or name its config with -c FILE", ErrNotRunning)
	}
	return fmt.Errorf("%w on the default config, but one runs on another: name that with -c FILE", ErrNotRunning)
}

func socketOfFile(configPath string) (string, error) {
	named, fileErr := config.ControlSocket(configPath)
	if named != "" {
		return pickLive([]string{named}, false, configPath)
	}
	// A router goes on running when its file is broken or removed.
	path, err := search(configPath, func(name string) bool { return strings.HasPrefix(name, socketStem(configPath)) })
	if fileErr != nil && errors.Is(err, ErrNotRunning) {
		return "", fileErr
	}
	return path, err
}

func search(what string, matches func(file string) bool) (string, error) {
	var candidates []string
	denied := false
	for _, dir := range rundir.Candidates() {
		entries, err := os.ReadDir(dir)
		denied = denied || errors.Is(err, fs.ErrPermission)
		for _, entry := range entries {
			if matches(entry.Name()) {
				candidates = append(candidates, filepath.Join(dir, entry.Name()))
			}
		}
	}
	return pickLive(candidates, denied, what)
}

// pickLive prefers the router of a file to an exec that only reads it, and then one in this network namespace.
func pickLive(candidates []string, denied bool, what string) (string, error) {
	live := slices.DeleteFunc(candidates, func(path string) bool {
		err := probe(path)
		denied = denied || errors.Is(err, fs.ErrPermission)
		return err != nil
	})
	for _, isWorse := range []func(string) bool{
		func(path string) bool { return nameIn(path) != "" },
		func(path string) bool { return !strings.HasSuffix(path, "-"+rundir.Network()+".sock") },
	} {
		if better := slices.DeleteFunc(slices.Clone(live), isWorse); len(better) > 0 {
			live = better
		}
	}
	var names []string
	for _, path := range live {
		names = append(names, nameIn(path))
	}
	slices.Sort(names)
	switch {
	case len(live) == 1:
		return live[0], nil
	case len(slices.Compact(names)) > 1:
		return "", fmt.Errorf("%d routers are running (%s): name one after the command", len(live), strings.Join(slices.DeleteFunc(names, func(n string) bool { return n == "" }), ", "))
	case len(live) > 1:
		return "", fmt.Errorf("%d routers run on %s: ask from the network namespace of one", len(live), what)
	case denied:
		return "", fmt.Errorf("%w on %s that you may ask: try as root", ErrNotRunning, what)
	}
	return "", fmt.Errorf("%w on %s", ErrNotRunning, what)
}
