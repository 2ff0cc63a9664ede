package rig

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Timeout bounds every wait. It is far above what any should take.
const Timeout = 60 * time.Second

// Eventually waits until the condition holds.
func Eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Timeout); !condition(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

type sharedBuffer struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (b *sharedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.Write(p)
}

func (b *sharedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.String()
}

// Process is a program in the background. It is killed when the test ends.
type Process struct {
	T              testing.TB
	Cmd            *exec.Cmd
	Stdout, Stderr sharedBuffer
	done           chan struct{}
	Timeout        time.Duration
	// Patience, if it is changed, takes the place of Timeout.
	//
	// Deprecated: Use Timeout.
	Patience time.Duration
}

func Start(t testing.TB, args ...string) *Process {
	t.Helper()
	Need(t, args[0])
	p := &Process{T: t, Cmd: exec.Command(args[0], args[1:]...), done: make(chan struct{}), Timeout: Timeout, Patience: Timeout}
	p.Cmd.Stdout = &p.Stdout
	p.Cmd.Stderr = &p.Stderr
	p.Cmd.WaitDelay = time.Second
	p.Cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // the same with and without a terminal
	if err := p.Cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = p.Cmd.Wait() // the exit code is read from ProcessState
		close(p.done)
	}()
	t.Cleanup(func() { p.Stop(os.Kill) })
	return p
}

func (p *Process) Output() string { return p.Stdout.String() + p.Stderr.String() }

func (p *Process) exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Wait returns the exit code.
func (p *Process) Wait() int {
	p.T.Helper()
	timeout := p.Timeout
	if p.Patience != Timeout {
		timeout = p.Patience
	}
	select {
	case <-p.done:
	case <-time.After(timeout):
		p.T.Fatalf("%v does not end:\n%s", p.Cmd, p.Output())
	}
	return p.Cmd.ProcessState.ExitCode()
}

func (p *Process) Stop(signal os.Signal) int {
	_ = p.Cmd.Process.Signal(signal) // fails if it has ended already
	return p.Wait()
}

// Succeed waits for exit code 0, and returns the standard output.
func (p *Process) Succeed() string {
	p.T.Helper()
	code := p.Wait()
	if code != 0 {
		p.T.Fatalf("%v: exit code %d\n%s", p.Cmd, code, p.Output())
	}
	return p.Stdout.String()
}

// Finished waits for any exit code, and returns both outputs.
func (p *Process) Finished() string {
	p.T.Helper()
	p.Wait()
	return p.Output()
}

// Failure waits for exit code 1, and returns the standard error.
func (p *Process) Failure() string {
	p.T.Helper()
	code := p.Wait()
	if code != 1 {
		p.T.Errorf("%v: exit code %d, want 1", p.Cmd, code)
	}
	return p.Stderr.String()
}

func (p *Process) Await(text string) {
	p.T.Helper()
	Eventually(p.T, text, func() bool { return p.exited() || strings.Contains(p.Output(), text) })
	if !strings.Contains(p.Output(), text) {
		p.T.Fatalf("%v ended without %q:\n%s", p.Cmd, text, p.Output())
	}
}

func WantContains(t testing.TB, got string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in:\n%s", want, got)
		}
	}
}

func NumberAfter(t testing.TB, text, label string) (n float64) {
	t.Helper()
	_, after, _ := strings.Cut(text, label)
	_, err := fmt.Sscan(after, &n)
	Must(t, err)
	return n
}

// ProcValue reads a number from one of the process's files in /proc.
func (p *Process) ProcValue(file, label string) float64 {
	p.T.Helper()
	raw, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.Cmd.Process.Pid, file))
	Must(p.T, err)
	return NumberAfter(p.T, string(raw), label)
}
