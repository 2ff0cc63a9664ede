package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"qrouter/e2e/rig"
)

// stalledPipe is a named pipe that has a reader, who reads only when the test says so.
type stalledPipe struct {
	t    *testing.T
	path string
	fd   int
}

func newStalledPipe(t *testing.T) stalledPipe {
	path := filepath.Join(t.TempDir(), "pipe")
	rig.Must(t, unix.Mkfifo(path, 0o600))
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	rig.Must(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	return stalledPipe{t, path, fd}
}

// fill writes empty lines until not even one more byte fits.
func (p stalledPipe) fill() {
	for {
		_, err := unix.Write(p.fd, []byte("\n"))
		if errors.Is(err, unix.EAGAIN) {
			return
		}
		rig.Must(p.t, err)
	}
}

func (p stalledPipe) isFull() bool {
	ready, err := unix.Poll([]unix.PollFd{{Fd: int32(p.fd), Events: unix.POLLOUT}}, 0)
	return err == nil && ready == 0
}

// drain returns what is in the pipe.
func (p stalledPipe) drain() string {
	var text strings.Builder
	buffer := make([]byte, 1<<16)
	for {
		n, err := unix.Read(p.fd, buffer)
		if errors.Is(err, unix.EAGAIN) {
			return text.String()
		}
		rig.Must(p.t, err)
		text.Write(buffer[:n])
	}
}

func TestAStalledLogHoldsNothingUpAndItsDropsAreCounted(t *testing.T) {
	t.Parallel()
	h := rig.NewHome(t, controlByHTTP)
	log := newStalledPipe(t)
	run := fmt.Sprintf("exec ip netns exec %s %s run -c %s 2>%s", h.Gateway.Name, rig.Binary, h.Config, log.path)
	h.Router = rig.RouterProcess{Process: rig.Start(t, "sh", "-c", run), Config: h.Config}
	h.Router.Ask("status", "--wait").Succeed()
	h.Gateway.AwaitListener("t", 9810)
	log.fill()

	followsWAN := func(address string) {
		t.Helper()
		h.Gateway.Run("ip -4 address flush dev eth0")
		h.Gateway.Run("ip address add %s/24 dev eth0", address)
		h.Gateway.Route("default via " + rig.ServerIP)
		rig.Eventually(t, "the address "+address, func() bool { return usesAddress(h, address) && h.Client.Reaches(rig.ServerIP) })
		h.WantSeenAs(rig.ServerIP, address)
	}
	followsWAN("198.51.100.77")
	followsWAN("198.51.100.78")

	// Each refused reload logs a line. Together they are more than the log may hold back.
	const reloads = 3000
	h.Router.Rewrite(rig.HomeSides + controlByHTTP + strings.Repeat("k", 200) + " = 1")
	for range reloads {
		callAPI(h.Gateway, "POST /reload", "")
	}
	h.Router.Rewrite(rig.HomeSides + controlByHTTP)
	followsWAN("198.51.100.79")

	var text string
	rig.Eventually(t, "the count of dropped lines", func() bool {
		text += log.drain()
		return strings.Contains(text, "log lines were dropped")
	})
	kept := strings.Count(text, "not reloaded")
	if kept == 0 || kept >= reloads {
		t.Errorf("%d of %d lines were kept", kept, reloads)
	}

	log.fill()
	code := h.Router.Stop(syscall.SIGTERM)
	if code != 0 {
		t.Errorf("exit code %d after SIGTERM", code)
	}
}

func TestCaptureEndsOnSIGTERMWhileItsReaderStalls(t *testing.T) {
	t.Parallel()
	for name, output := range map[string]string{"standard output": ">", "a named pipe": "-w "} {
		t.Run(name, func(t *testing.T) {
			l := rig.NewLab(t, "")
			pipe := newStalledPipe(t)
			capture := rig.Start(t, "sh", "-c", fmt.Sprintf("exec %s capture -c %s %s%s", rig.Binary, l.Router.Config, output, pipe.path))
			capture.Await("capturing")
			rig.Eventually(t, "a full pipe", func() bool {
				rig.EchoThrough(t, l.Client, l.Server, rig.ServerIP, 1<<20)
				return pipe.isFull()
			})
			capture.Stop(syscall.SIGTERM) // fails the test if it does not end
			rig.EchoThrough(t, l.Client, l.Server, rig.ServerIP, 1000)
		})
	}
}

func TestADeeplyNestedFileIsRefusedAndTheRouterLives(t *testing.T) {
	t.Parallel()
	const depth = 3_000_000
	longKey := strings.Repeat("a.", 10_000) + "a"
	for name, text := range map[string]string{
		"arrays":         "x = " + strings.Repeat("[", depth) + strings.Repeat("]", depth),
		"inline tables":  "x = " + strings.Repeat("{a=", depth) + "1" + strings.Repeat("}", depth),
		"a dotted key":   longKey + " = 1",
		"a table's name": "[" + longKey + "]",
	} {
		t.Run(name, func(t *testing.T) {
			h := rig.StartHome(t, controlByHTTP)
			conn := h.Client.Dial(0, h.Server.Serve(rig.ServerIP+":0", rig.Echo))
			peakMegabytes := func() float64 { return h.Router.ProcValue("status", "VmHWM:") / 1024 }
			before := peakMegabytes()
			h.Router.Rewrite(rig.HomeSides + controlByHTTP + text)

			// The commands read the file themselves, so the signal is what makes sure that the router does.
			rig.Must(t, h.Router.Cmd.Process.Signal(syscall.SIGHUP))
			h.Router.Await("not reloaded")
			grown := peakMegabytes() - before
			if grown > 200 {
				t.Fatalf("refusing %d kB took %.0f MB", len(text)/1000, grown)
			}
			for _, command := range []string{"reload", "check"} {
				rig.WantContains(t, h.Router.Ask(command).Failure(), filepath.Base(h.Config))
			}
			rig.WantEcho(t, conn, 1000)
			h.Router.Finish()
		})
	}
}

func TestControlCharactersInARuleDoNotReachTheTerminal(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, "")
	for _, name := range []string{"a\nb", "a\rb", "a\x1b[2Jb", "a\x7fb", "a\u009b2Jb"} {
		for _, command := range [][]string{
			{"rule", "add", "--name", name, "port=9", "action=drop"},
			{"set", "rule." + name + ".port=9", "rule." + name + ".action=drop"},
		} {
			refusal := l.Router.Ask(command...).Failure()
			if strings.Contains(refusal, name) {
				t.Errorf("the refusal repeats the name unquoted: %q", refusal)
			}
		}
		set := l.Router.Status().Set
		if len(set) > 0 {
			t.Fatalf("the router has taken %q", set)
		}
	}
	l.Router.Ask("rule", "add", "--name", "plain", "port=9", "action=drop").Succeed()

	// A value may be refused or quoted.
	const session = "a\x1b[2Jb"
	shown := l.Router.Ask("rule", "add", "port=10", "dscp=AF41", "layer=1", "session="+session).Finished()
	for _, command := range [][]string{{"rule", "list"}, {"set"}, {"status"}} {
		shown += l.Router.Ask(command...).Succeed()
	}
	if strings.Contains(shown, session) {
		t.Errorf("an escape sequence is printed: %q", shown)
	}
}

func TestAFullFlowTableIsAFinding(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, "[nat]\nmax_flows = 100\nmax_host_flows = 100")
	findings := l.Router.Status().Findings
	if len(findings) > 0 {
		t.Fatalf("an empty table gives %q", findings)
	}
	client := l.Client.UDP(rig.ClientIP + ":0")
	for port := range 150 {
		client.Send(fmt.Sprint(rig.ServerIP, ":", 10_000+port), nil)
	}
	rig.Eventually(t, "the finding", func() bool { return hasFinding(l.Router.Status(), "max_flows") })
	rig.WantContains(t, l.Router.Ask("status").Succeed(), "max_flows")
}

func TestALeaseFileOverItsLimitIsAFinding(t *testing.T) {
	t.Parallel()
	const lease = "1 02:00:00:00:00:02 " + rig.ClientIP + " laptop *\n"
	leaseFile := rig.WriteConfig(t, lease)
	l := rig.NewLab(t, fmt.Sprintf("[hosts]\nlease_file = %q", leaseFile))
	isReported := func() bool { return hasFinding(l.Router.Status(), "lease_file") }
	if isReported() {
		t.Fatal("a file of one lease is a finding")
	}
	rig.Must(t, os.WriteFile(leaseFile, []byte(strings.Repeat(lease, 100_000)), 0o644))
	rig.Eventually(t, "the finding", isReported)
	rig.Must(t, os.WriteFile(leaseFile, []byte(lease), 0o644))
	rig.Eventually(t, "the finding to go", func() bool { return !isReported() })
}

func TestASetThatHasTimedOutIsNotAppliedLater(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, "")
	rig.Must(t, l.Router.Cmd.Process.Signal(syscall.SIGSTOP))
	l.Router.Ask("set", "link.down=true").Failure()
	rig.Must(t, l.Router.Cmd.Process.Signal(syscall.SIGCONT))

	// The abandoned request is first in the socket's queue, so it is served before these.
	l.Router.Ask("set", "link.delay=1ms").Succeed()
	set := l.Router.Status().Set.Pairs()
	if !slices.Equal(set, []string{"link.delay=1ms"}) {
		t.Errorf("the router has set %q", set)
	}
}
