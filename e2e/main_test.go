// Package e2e drives the built binary with real tools.
//
// The tests run in network, mount and process namespaces of their own. Nothing
// that they start, name or send can reach the machine or outlive them, but for
// the containers that one test asks Docker for and removes again.
package e2e

import (
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// binaryVariable holds the binary's path, and is set only inside the sandbox.
const binaryVariable = "QROUTER_E2E_BINARY"

var binary = os.Getenv(binaryVariable)

func TestMain(m *testing.M) {
	if len(os.Args) == 4 && os.Args[1] == relayArgument {
		log.Fatal(relay(os.Args[2], os.Args[3]))
	}
	if binary == "" {
		os.Exit(buildAndEnterSandbox())
	}
	if err := furnishSandbox(); err != nil {
		os.Exit(unavailable(err))
	}
	os.Exit(m.Run())
}

func inCI() bool { return os.Getenv("CI") != "" }

// unavailable returns the exit code for a machine that cannot run these tests.
func unavailable(reason error) int {
	fmt.Fprintln(os.Stderr, "cannot run the end-to-end tests:", reason)
	if inCI() {
		return 1
	}
	return 0
}

func buildAndEnterSandbox() int {
	tun, err := os.OpenFile("/dev/net/tun", os.O_RDWR, 0)
	if err != nil {
		return unavailable(err)
	}
	_ = tun.Close()
	dir, err := os.MkdirTemp("", "qrouter-e2e")
	if err != nil {
		return unavailable(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	path := filepath.Join(dir, "qrouter")
	build := exec.Command("go", "build", "-o", path, "../cmd/qrouter")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	out, err := build.CombinedOutput()
	if err = errors.Join(err, os.Chmod(dir, 0o755)); err != nil {
		fmt.Fprintf(os.Stderr, "build: %v\n%s", err, out)
		return 1
	}

	self := exec.Command("/proc/self/exe", os.Args[1:]...)
	self.Env = append(os.Environ(), binaryVariable+"="+path, "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
	self.Stdout, self.Stderr = os.Stdout, os.Stderr
	self.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET | unix.CLONE_NEWNS | unix.CLONE_NEWPID}
	if os.Geteuid() != 0 {
		self.SysProcAttr.Cloneflags |= unix.CLONE_NEWUSER
		self.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		self.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	if err := self.Start(); err != nil {
		return unavailable(err)
	}
	if self.Wait() != nil {
		return 1
	}
	return 0
}

func furnishSandbox() error {
	// Go passes no parent-death signal into a new process namespace, so set it from within.
	if err := unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0, 0); err != nil {
		return err
	}
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return err
	}
	// Docker's socket is the one thing in /run that is still needed.
	socket := filepath.Join(filepath.Dir(binary), "docker.sock")
	if os.Getenv("DOCKER_HOST") == "" && os.WriteFile(socket, nil, 0o600) == nil && unix.Mount("/var/run/docker.sock", socket, "", unix.MS_BIND, "") == nil {
		_ = os.Setenv("DOCKER_HOST", "unix://"+socket) // the name is valid
	}
	return errors.Join(unix.Mount("proc", "/proc", "proc", 0, ""), unix.Mount("tmpfs", "/run", "tmpfs", 0, "mode=755"))
}

// need skips the test if a tool is missing, but fails it in CI.
func need(t testing.TB, tool string) {
	t.Helper()
	if _, err := exec.LookPath(tool); err != nil {
		lacking(t, tool+" is not installed; `make test` installs it")
	}
}

func lacking(t testing.TB, reason string) {
	t.Helper()
	if inCI() {
		t.Fatal(reason)
	}
	t.Skip(reason)
}
