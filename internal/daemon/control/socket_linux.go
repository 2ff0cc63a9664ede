package control

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"qrouter/internal/config"
	"qrouter/internal/linux/rundir"
)

// The default socket is named after the config file and the network namespace,
// so that no two routers share one and the file is enough to find it.
func socketStem(configPath string) string {
	if absolute, err := filepath.Abs(configPath); err == nil {
		configPath = absolute
	}
	if dir, err := filepath.EvalSymlinks(filepath.Dir(configPath)); err == nil {
		configPath = filepath.Join(dir, filepath.Base(configPath))
	}
	return fmt.Sprintf("%.6x-", sha256.Sum256([]byte(configPath)))
}

// Identity is what a router is found by.
type Identity struct {
	// ConfigPath may be empty for a shaper.
	ConfigPath string
	// Shaped is the interface of `qrouter shape`.
	Shaped string
}

// shaperMark has a colon, which no interface's name has.
const shaperMark = "shape:"

func (id Identity) socketName() string {
	name := socketStem(id.ConfigPath)
	if id.Shaped != "" {
		name += shaperMark + id.Shaped + ":-"
	}
	return name + rundir.Network() + ".sock"
}

// withShortPath calls use with a name for path that fits a socket address, which has room for 107 bytes.
func withShortPath(path string, use func(string) error) error {
	if len(path) < 100 {
		return use(path)
	}
	dir, err := unix.Open(filepath.Dir(path), unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(dir) }() // holds no data to lose
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir, filepath.Base(path)))
}

func dialSocket(ctx context.Context, path string) (conn net.Conn, err error) {
	err = withShortPath(path, func(short string) (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", short)
		return err
	})
	return conn, err
}

func probe(path string) error {
	conn, err := dialSocket(context.Background(), path)
	if err == nil {
		_ = conn.Close() // nothing was sent
	}
	return err
}

type socket struct {
	net.Listener
	path string
}

func listenSocket(id Identity, path string) (*socket, error) {
	if path == "" {
		dir, err := rundir.Create()
		if err != nil {
			return nil, err
		}
		path = filepath.Join(dir, id.socketName())
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket || !errors.Is(probe(path), unix.ECONNREFUSED) {
			return nil, fmt.Errorf("%s is another router's socket, or some other file: give control.socket another name", path)
		}
		_ = os.Remove(path) // left by a crash; if this fails, so does listening
	}
	s := &socket{path: path}
	// The file takes its mode from the socket, so it is never open to others.
	private := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) { err = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(controlErr, err)
	}}
	err := withShortPath(path, func(short string) (err error) {
		s.Listener, err = private.Listen(context.Background(), "unix", short)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("control socket %s: %w", path, err)
	}
	s.Listener.(*net.UnixListener).SetUnlinkOnClose(false) // the short name is gone by then
	return s, nil
}

func (s *socket) remove() { _, _ = s.Close(), os.Remove(s.path) } // both may be done already

// findSocket returns the socket of the router that runs on a config file.
func findSocket(configPath string) (string, error) {
	named, err := config.ControlSocket(configPath)
	if err != nil {
		return "", err
	}
	if named != "" {
		if path, err := pickLive([]string{named}, false, configPath); !errors.Is(err, ErrNotRunning) {
			return path, err
		}
	}
	return search(configPath, func(name string) bool { return strings.HasPrefix(name, socketStem(configPath)) })
}

func findShapersSocket(name string) (string, error) {
	if name == "" {
		return search("an interface", func(file string) bool { return strings.Contains(file, shaperMark) })
	}
	return search(name, func(file string) bool { return strings.Contains(file, shaperMark+name+":") })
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

// ErrNotRunning is in the error if no router is found.
var ErrNotRunning = errors.New("no router is running")

// pickLive prefers a router in this network namespace.
func pickLive(candidates []string, denied bool, what string) (string, error) {
	var here, live []string
	for _, path := range candidates {
		switch err := probe(path); {
		case err == nil && strings.HasSuffix(path, "-"+rundir.Network()+".sock"):
			here = append(here, path)
		case err == nil:
			live = append(live, path)
		case errors.Is(err, fs.ErrPermission):
			denied = true
		}
	}
	switch {
	case len(here) == 1:
		return here[0], nil
	case len(here) > 1:
		return "", fmt.Errorf("%d interfaces are being shaped: name one after the command", len(here))
	case len(live) == 1:
		return live[0], nil
	case len(live) > 1:
		return "", fmt.Errorf("%d routers run on %s: ask from the network namespace of one", len(live), what)
	case denied:
		return "", fmt.Errorf("%w on %s that you may ask: try as root", ErrNotRunning, what)
	}
	return "", fmt.Errorf("%w on %s", ErrNotRunning, what)
}
