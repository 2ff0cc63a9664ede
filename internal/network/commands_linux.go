package network

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"

	"qrouter/internal/linux/namespace"
	"qrouter/internal/linux/processes"
	"qrouter/internal/printable"
)

// An exec.Cmd may be started from any thread, so it cannot inherit a host's namespace. Instead it
// re-executes this program with this name as argv[0], and init takes over.
const enterName = "qrouter-lab-enter"

func init() {
	if args := os.Args; len(args) > 2 && args[0] == enterName {
		var entry Entry
		err := json.Unmarshal([]byte(args[1]), &entry)
		if err == nil {
			// A lab that a script starts in the background ignores SIGINT, which its programs must not inherit.
			// A signal that has a handler gets its default action back in execve.
			for _, s := range []os.Signal{unix.SIGINT, unix.SIGHUP} {
				if signal.Ignored(s) {
					signal.Notify(make(chan os.Signal, 1), s)
				}
			}
			err = entry.Enter(args[2:])
		}
		fmt.Fprintln(os.Stderr, "qrouter:", err)
		os.Exit(namespace.FailureCode)
	}
}

// Entry is what a process needs to become a program of a host.
type Entry struct {
	Name string
	// These are paths of namespaces. Without Mounts it keeps its own directories, and without UTS it gets a new one.
	Net, Mounts, UTS string
	// Hosts, unless empty, is the path of a file that replaces /etc/hosts. NameServer goes with it.
	Hosts      string
	NameServer netip.Addr
	Env        []string
	User       string
}

// CommandLine returns the arguments with which this program, run anew, calls Enter.
func (e *Entry) CommandLine(args []string) []string {
	encoded, _ := json.Marshal(e) // it has nothing that could fail
	return append([]string{enterName, string(encoded)}, args...)
}

// Enter executes a command in the host, and returns only on failure.
func (e *Entry) Enter(args []string) error {
	runtime.LockOSThread()
	if err := e.enterNamespaces(); err != nil {
		return fmt.Errorf("enter host %s: %w", e.Name, err)
	}
	namespace.MountSysfs()
	for _, variable := range e.Env {
		name, value, _ := strings.Cut(variable, "=")
		if err := os.Setenv(name, value); err != nil {
			return err
		}
	}
	if e.User != "" {
		// The lab signals each process of a run itself.
		return namespace.ExecAs(e.User, args, e.UTS == "")
	}
	namespace.Exec(args, os.Environ())
	return nil
}

func (e *Entry) enterNamespaces() error {
	var hosts []byte
	err := join(e.Net)
	if err == nil && e.Hosts != "" {
		hosts, err = os.ReadFile(e.Hosts)
	}
	switch {
	case err != nil:
		return err
	case e.UTS != "":
		err = join(e.UTS)
	default:
		if err = unix.Unshare(unix.CLONE_NEWUTS); err == nil {
			err = unix.Sethostname([]byte(e.Name))
		}
	}
	if err == nil && e.Mounts != "" {
		err = joinMounts(e.Mounts)
	}
	if err == nil {
		err = unix.Unshare(unix.CLONE_NEWNS)
	}
	if err == nil {
		err = namespace.StopMountPropagation()
	}
	if err == nil && e.Hosts != "" {
		err = mountResolverFiles(string(hosts), e.NameServer)
	}
	return err
}

func join(path string) error {
	ns, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = ns.Close() }() // holds no data to lose
	return unix.Setns(int(ns.Fd()), 0)
}

// joinMounts keeps the working directory, which joining would reset.
func joinMounts(path string) error {
	dir, err := unix.Getwd()
	if err == nil {
		err = unix.Unshare(unix.CLONE_FS)
	}
	if err == nil {
		err = join(path)
	}
	if err == nil && unix.Chdir(dir) != nil {
		fmt.Fprintf(os.Stderr, "qrouter: warning: a private directory hides %s, so the program starts in /\n", printable.Word(dir))
	}
	return err
}

// Entry returns that of a host, for a process that has the lab's /etc/hosts already.
func (node *Node) Entry() (Entry, error) {
	entry := Entry{Name: node.Name, Net: sharedPath(uintptr(node.Namespace.Fd())), Env: node.Env, User: node.User}
	if len(node.Private) == 0 {
		return entry, nil
	}
	mounts, err := node.mounts()
	if err != nil {
		return entry, err
	}
	entry.Mounts = sharedPath(mounts.Fd())
	return entry, nil
}

// mountPrivateDirs gives the host an empty tmpfs on each. One that is missing is made, and removed with the lab.
func (node *Node) mountPrivateDirs() (*os.File, error) {
	for _, dir := range node.Private {
		if err := node.network.makeMountPoint(dir); err != nil {
			return nil, fmt.Errorf("%s: private: there is no directory to mount on, and %w", node.Name, err)
		}
	}
	mounts, err := namespace.NewMounts(func() (err error) {
		for _, dir := range node.Private {
			err = errors.Join(err, namespace.MountEmptyDir(dir, node.User))
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("%s: private: %w", node.Name, err)
	}
	node.network.atClose(mounts.Close)
	return mounts, nil
}

// makeMountPoint makes a directory and its missing parents, which are removed with the network.
func (n *Network) makeMountPoint(dir string) error {
	err := os.Mkdir(dir, 0o755)
	if errors.Is(err, fs.ErrNotExist) {
		if err = n.makeMountPoint(filepath.Dir(dir)); err == nil {
			err = os.Mkdir(dir, 0o755)
		}
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err == nil {
		n.atClose(func() error {
			_ = os.Remove(dir) // it stays if anything has been put there from outside
			return nil
		})
	}
	return err
}

// Command returns a command that runs in a host. It and its descendants are killed when the network
// is closed.
func (node *Node) Command(args ...string) *exec.Cmd { return node.command(nil, args) }

// command takes the UTS namespace for a run, or nil.
func (node *Node) command(uts *os.File, args []string) *exec.Cmd {
	n := node.network
	cmd := exec.CommandContext(n.ctx, "/proc/self/exe")
	if n.ctx.Err() != nil {
		return cmd // it fails to start
	}
	entry, err := node.Entry()
	entry.Hosts = sharedPath(n.hosts.Fd())
	entry.NameServer = nameServerOf(n.Plan)
	if uts != nil {
		entry.UTS = sharedPath(uts.Fd())
	}
	cmd.Args = entry.CommandLine(args)
	cmd.Err = err
	if !n.Contained && cmd.Err == nil {
		cmd.Err = n.cleaner()
	}
	return cmd
}

// sharedPath returns a path by which another process can open one of this process's descriptors.
func sharedPath(fd uintptr) string { return fmt.Sprintf("/proc/%s/fd/%d", processes.OwnID(), fd) }

// startCleaner has the processes in the hosts killed when the network is closed, or this process crashes.
func (n *Network) startCleaner() error {
	var namespaces []*os.File
	for _, node := range n.Nodes {
		if node.Namespace != nil {
			ns, err := os.Open(node.Namespace.Path())
			if err != nil {
				return err
			}
			defer func() { _ = ns.Close() }() // holds no data to lose
			namespaces = append(namespaces, ns)
		}
	}
	cleanUp, err := processes.StartCleaner(namespaces)
	if err == nil {
		n.atClose(cleanUp)
	}
	return err
}
