package control

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// A lab has two sockets with one API. The one for a second terminal is abstract, so that nothing is left of it however
// the lab ends. It has no file mode, so both of its ends check the other's user.

// InnerLabSocket is in a lab's own /run.
const InnerLabSocket = "/run/qrouter/lab"

func labSocketPrefix() string { return fmt.Sprintf("@qrouter-lab:%d:", os.Geteuid()) }

// LabSocket returns the address by which a lab of this process is found from outside.
func LabSocket(name, configPath string) string {
	return fmt.Sprint(labSocketPrefix(), name, ":", socketStem(configPath), os.Getpid())
}

// IsInLab reports whether this process runs in a lab.
func IsInLab() bool {
	_, err := os.Stat(InnerLabSocket)
	return err == nil
}

// IsOwnUser reports whether the process at the other end has this one's user ID.
func IsOwnUser(conn *net.UnixConn) (is bool) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return false
	}
	_ = raw.Control(func(fd uintptr) { // if it fails, the answer is no
		peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		is = err == nil && int(peer.Uid) == os.Geteuid()
	})
	return is
}

// A LabTarget says which lab a command means. What is empty matches any.
type LabTarget struct{ Name, ConfigPath string }

// ErrNoLab is in the error if no lab is found.
var ErrNoLab = errors.New("no lab is running")

// candidates returns the lab that this process is in, or else this user's labs in this network namespace.
func (t LabTarget) candidates() (labs []*Lab) {
	sockets, _ := os.ReadFile("/proc/net/unix") // without it none is found
	seen := map[string]bool{}                   // each connection has a line too
	for line := range strings.Lines(string(sockets)) {
		_, rest, isLab := strings.Cut(strings.TrimSpace(line), " "+labSocketPrefix())
		name, stem, _ := strings.Cut(rest, ":")
		if isLab && !seen[rest] && t.matches(name, stem) {
			seen[rest] = true
			labs = append(labs, NewLab(labSocketPrefix()+rest))
		}
	}
	if IsInLab() && (len(labs) == 0 || t == LabTarget{}) {
		return []*Lab{NewLab(InnerLabSocket)}
	}
	return labs
}

// matches takes the stem of a lab's socket, which ends with its process ID if it is the outer one.
func (t LabTarget) matches(name, stem string) bool {
	return (t.Name == "" || t.Name == name || strings.HasSuffix(stem, "-"+t.Name)) && (t.ConfigPath == "" || strings.HasPrefix(stem, socketStem(t.ConfigPath)))
}

// FindLabs returns those that match and answer.
func FindLabs(t LabTarget) (labs []*Lab, err error) {
	for _, lab := range t.candidates() {
		if failure := lab.describe(context.Background()); failure != nil {
			err = errors.Join(err, failure)
		} else if !lab.IsAround() || t.matches(lab.Name, socketStem(lab.File)) {
			labs = append(labs, lab)
		}
	}
	if len(labs) > 0 {
		slices.SortFunc(labs, func(a, b *Lab) int { return strings.Compare(a.socket, b.socket) })
		return labs, nil
	}
	what := ""
	if t.Name != "" {
		what = " by the name " + t.Name
	}
	if t.ConfigPath != "" {
		what += " on " + t.ConfigPath
	}
	return nil, errors.Join(fmt.Errorf("%w%s as this user: start one with `qrouter lab -c FILE`", ErrNoLab, what), err)
}

// FindLab returns the one that matches. Of several it takes the only one with a node of that name.
func FindLab(t LabTarget, node string) (*Lab, error) {
	labs, err := FindLabs(t)
	if err != nil {
		return nil, err
	}
	if having := withNode(labs, node); len(having) > 0 {
		labs = having
	}
	if len(labs) > 1 {
		return nil, severalLabs(labs, "choose one with --name or -c")
	}
	return labs[0], nil
}

func withNode(labs []*Lab, node string) []*Lab {
	return slices.DeleteFunc(slices.Clone(labs), func(lab *Lab) bool { return lab.node(node) == nil })
}

func severalLabs(labs []*Lab, advice string) error {
	var names []string
	for _, lab := range labs {
		names = append(names, fmt.Sprintf("%s on %s as process %s", lab.Name, lab.File, lab.socket[strings.LastIndex(lab.socket, "-")+1:]))
	}
	return fmt.Errorf("%d labs are running (%s): %s; a process ID can stand for a name", len(labs), strings.Join(names, ", "), advice)
}

// inLab finds a node by NODE, by LAB/NODE, or as the only router of a lab. It returns ErrNoLab if no lab can be meant.
func (t Target) inLab() (*Client, error) {
	var target LabTarget
	if t.Chosen {
		target.ConfigPath, _ = filepath.Abs(t.ConfigPath) // without a working directory, any lab matches
	}
	node := t.Name
	if lab, rest, hasLab := strings.Cut(t.Name, "/"); hasLab {
		target.Name, node = lab, rest
	}
	labs, err := FindLabs(target)
	if err != nil {
		return nil, err
	}
	named := slices.DeleteFunc(slices.Clone(labs), func(lab *Lab) bool { return lab.Name != t.Name })
	switch having := withNode(labs, node); {
	case len(having) > 0:
		labs = having
	case len(named) > 0:
		labs, node = named, ""
	case node != "" && target == LabTarget{}:
		return nil, ErrNoLab
	}
	if len(labs) > 1 {
		return nil, severalLabs(labs, "name a node as LAB/NODE, or give its file with -c")
	}
	return labs[0].connect(node)
}
