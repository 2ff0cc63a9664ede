package rig

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// binaryVariable holds the binary's path, and is set only inside the sandbox.
const binaryVariable = "QROUTER_E2E_BINARY"

// guestVariable is set in the virtual machine of e2e/guest, which is its own sandbox.
const guestVariable = "QROUTER_E2E_GUEST"

var Binary = os.Getenv(binaryVariable)

var givenBinary = flag.String("binary", "", "test the qrouter at this `PATH` instead of building one")

// Main builds the binary, and runs the tests in the sandbox.
func Main(m *testing.M) {
	flag.Parse()
	if Binary == "" {
		os.Exit(buildAndEnterSandbox())
	}
	if os.Getpid() != 1 && os.Getenv(guestVariable) == "" { // outside the sandbox, its mounts would hide the machine's own /run
		fmt.Fprintf(os.Stderr, "%s is for the sandbox's own use: unset it, and pass -binary PATH\n", binaryVariable)
		os.Exit(1)
	}
	if err := mountSandbox(); err != nil {
		os.Exit(unavailable(err))
	}
	for _, s := range []os.Signal{syscall.SIGHUP, syscall.SIGINT} {
		if signal.Ignored(s) { // as under nohup. Caught, it is not ignored in the programs that the tests stop with it.
			signal.Notify(make(chan os.Signal, 1), s)
		}
	}
	os.Exit(m.Run())
}

// inCheckout returns the path of one of the project's files.
func inCheckout(name string) string {
	for up := ".."; len(up) < 20; up += "/.." {
		if _, err := os.Stat(up + "/go.mod"); err == nil {
			return up + "/" + name
		}
	}
	return name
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
	build := exec.Command("go", "build", "-o", path, "qrouter/cmd/qrouter")
	if *givenBinary != "" {
		build = exec.Command("install", *givenBinary, path)
	}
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

func mountSandbox() error {
	// Go passes no parent-death signal into a new process namespace, so set it from within.
	if err := unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0, 0); err != nil {
		return err
	}
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return err
	}
	// Docker's socket is the one thing in /run that is still needed.
	socket := filepath.Join(filepath.Dir(Binary), "docker.sock")
	if os.Getenv("DOCKER_HOST") == "" && os.WriteFile(socket, nil, 0o600) == nil && unix.Mount("/var/run/docker.sock", socket, "", unix.MS_BIND, "") == nil {
		_ = os.Setenv("DOCKER_HOST", "unix://"+socket) // the name is valid
	}
	return errors.Join(unix.Mount("proc", "/proc", "proc", 0, ""), unix.Mount("tmpfs", "/run", "tmpfs", 0, "mode=755"))
}

// Need skips the test if a tool is missing, but fails it in CI.
func Need(t testing.TB, tool string) {
	t.Helper()
	if _, err := exec.LookPath(tool); err != nil {
		SkipOrFail(t, tool+" is not installed; `make test` installs it")
	}
}

func SkipOrFail(t testing.TB, reason string) {
	t.Helper()
	if inCI() {
		t.Fatal(reason)
	}
	t.Skip(reason)
}
