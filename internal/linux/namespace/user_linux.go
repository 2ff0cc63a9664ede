package namespace

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"os/user"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// callerName stands for the user who has started this program: the one whose user namespace this is, or who has run sudo.
const callerName = "caller"

// account is a user to run as.
type account struct {
	uid, gid int
	// isMapped is set if this user namespace has both IDs.
	isMapped bool
}

// idRange is the first line of a uid_map or a gid_map.
type idRange struct{ inside, outside, count int64 }

func readIDRange(name string) (r idRange) {
	text, _ := os.ReadFile("/proc/self/" + name) // without user namespaces there are all IDs
	if _, err := fmt.Sscan(string(text), &r.inside, &r.outside, &r.count); err != nil {
		r.count = 1 << 32
	}
	return r
}

func lookUpAccount(name string) (a account, err error) {
	uids, gids := readIDRange("uid_map"), readIDRange("gid_map")
	uid, gid := name, name
	switch _, notANumber := strconv.ParseUint(name, 10, 31); {
	case name == callerName && uids.count == 1:
		uid, gid = fmt.Sprint(uids.outside), fmt.Sprint(gids.outside)
	case name == callerName:
		uid, gid = cmp.Or(os.Getenv("SUDO_UID"), "0"), cmp.Or(os.Getenv("SUDO_GID"), "0")
	case notANumber != nil:
		found, err := user.Lookup(name)
		if err != nil {
			return a, fmt.Errorf(`%w: give a name from /etc/passwd, a number, or "caller"`, err)
		}
		uid, gid = found.Uid, found.Gid
	}
	a.uid, err = strconv.Atoi(uid)
	if err == nil {
		a.gid, err = strconv.Atoi(gid)
	}
	a.isMapped = int64(a.uid) < uids.inside+uids.count && int64(a.gid) < gids.inside+gids.count
	return a, err
}

// ExecAs is Exec as another user, without capabilities. It returns only on failure.
//
// If this user namespace lacks that user, the command gets one of its own in which ours has that ID. A program with
// several threads cannot enter that itself, so this process then stays as the command's parent. It passes signals on if relays is set.
func ExecAs(name string, args []string, relays bool) error {
	a, err := lookUpAccount(name)
	switch {
	case err != nil:
		return err
	case !a.isMapped:
		return a.runInUserNamespace(args, relays)
	case a.uid == 0 && name == callerName:
		fmt.Fprintln(os.Stderr, "qrouter: warning: the caller is root, so the program runs as root: name another user, such as nobody")
	case a.uid != 0:
		if err := errors.Join(syscall.Setgroups(nil), syscall.Setgid(a.gid), syscall.Setuid(a.uid)); err != nil {
			return fmt.Errorf("become user %s: %w", name, err)
		}
	}
	Exec(args, os.Environ())
	return nil
}

func (a account) runInUserNamespace(args []string, relays bool) error {
	cmd := exec.Command(args[0], args[1:]...)
	if errors.Is(cmd.Err, exec.ErrDot) {
		cmd.Err = nil
	}
	cmd.Stdin = os.Stdin
	cmd.Stdout = os.Stdout
	cmd.Stderr = os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  unix.CLONE_NEWUSER,
		UidMappings: []syscall.SysProcIDMap{{ContainerID: a.uid, HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{ContainerID: a.gid, HostID: os.Getegid(), Size: 1}},
	}
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGUSR1, unix.SIGUSR2, unix.SIGABRT, unix.SIGSEGV)
	cmd.SysProcAttr.Pdeathsig = unix.SIGKILL
	if err := cmd.Start(); err != nil {
		code, err := StartError(args[0], err)
		fmt.Fprintln(os.Stderr, "qrouter:", err)
		os.Exit(code)
	}
	go func() {
		for s := range signals {
			if relays && (s != unix.SIGINT && s != unix.SIGQUIT || !InForeground()) { // a terminal sends those to both
				_ = cmd.Process.Signal(s) // fails if it has just ended
			}
		}
	}()
	if err := cmd.Wait(); cmd.ProcessState == nil {
		return err
	}
	os.Exit(ExitCode(cmd.ProcessState.Sys().(syscall.WaitStatus)))
	return nil
}

// MountEmptyDir mounts a tmpfs with the directory's mode, that belongs to a user as ExecAs takes it, or with "" to ours.
func MountEmptyDir(dir, owner string) error {
	var info unix.Stat_t
	if err := unix.Stat(dir, &info); err != nil {
		return fmt.Errorf("%s: %w", dir, err)
	}
	options := []string{fmt.Sprintf("mode=%o", info.Mode&0o7777|0o700)}
	if a, err := lookUpAccount(owner); owner != "" && err == nil && a.isMapped {
		options = append(options, fmt.Sprint("uid=", a.uid), fmt.Sprint("gid=", a.gid))
	}
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, strings.Join(options, ",")); err != nil {
		return fmt.Errorf("mount a tmpfs on %s: %w", dir, err)
	}
	return nil
}
