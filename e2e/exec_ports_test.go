package e2e

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"qrouter/e2e/rig"
)

// inside starts a `qrouter exec` whose command only waits, and returns its namespace for the test to use.
func inside(s *rig.Site, flags string) (*rig.Host, *rig.Process) {
	t := s.Machine.T
	p := s.Exec("%s -- sh -c 'echo $$ ready; exec sleep 600'", flags)
	p.Await("ready")
	h := &rig.Host{T: t, Name: fmt.Sprint("inside", p.Cmd.Process.Pid)}
	rig.Start(t, "ip", "netns", "attach", h.Name, strings.Fields(p.Stdout.String())[0]).Succeed()
	t.Cleanup(func() {
		p.Stop(syscall.SIGTERM)
		rig.Start(t, "ip", "netns", "delete", h.Name).Succeed()
	})
	return h, p
}

// wantUDPEcho sends a datagram that needs fragments, and returns its RTT.
func wantUDPEcho(client, server rig.UDPSocket, address string) time.Duration {
	client.T.Helper()
	payload := bytes.Repeat([]byte("datagram"), 500)
	began := time.Now()
	client.Send(address, payload)
	request, from := server.Receive()
	server.Send(from, request)
	reply, from := client.Receive()
	if !bytes.Equal(reply, payload) || from != address {
		client.T.Errorf("%d bytes came back from %s, for %s", len(reply), from, address)
	}
	return time.Since(began)
}

func TestPublishAndLocalhostCrossTheLink(t *testing.T) {
	t.Parallel()
	forBothUsers(t, func(t *testing.T, s *rig.Site) {
		command, _ := inside(s, "--delay 20ms --publish 8080:80 -p 0.0.0.0:8081:80 -p [::1]:8082:80 -p 8083:81 -p 5300:53/udp --localhost 5432,5433")
		command.Serve(":80", rig.Echo)
		s.Machine.Serve("127.0.0.1:5432", rig.Echo)
		s.Machine.Serve("127.0.0.1:5434", rig.Echo)
		for _, c := range []struct {
			from *rig.Host
			to   string
		}{{s.Machine, "127.0.0.1:8080"}, {s.Server, "203.0.113.1:8081"}, {s.Machine, "[::1]:8082"}, {command, "127.0.0.1:5432"}} {
			conn := c.from.Dial(0, c.to)
			rig.WantEcho(t, conn, 200_000)
			began := time.Now()
			rig.WantEcho(t, conn, 1)
			if time.Since(began) < 40*time.Millisecond {
				t.Errorf("%s answers in %v", c.to, time.Since(began))
			}
		}
		took := min(
			wantUDPEcho(s.Machine.UDP("127.0.0.1:0"), command.UDP("0.0.0.0:53"), "127.0.0.1:5300"),
			wantUDPEcho(command.UDP("0.0.0.0:0"), s.Machine.UDP("127.0.0.1:5432"), "127.0.0.1:5432"),
		)
		if took < 40*time.Millisecond {
			t.Errorf("a datagram is back in %v", took)
		}

		wantReset(t, "a port with no server", s.Machine.Dial(0, "127.0.0.1:8083"))
		wantDialError(t, s.Server, "203.0.113.1:8080", syscall.ECONNREFUSED)
		for _, closed := range []string{"127.0.0.1:5433", "127.0.0.1:5434", "10.113.0.10:5432"} {
			wantDialError(t, command, closed, syscall.ECONNREFUSED)
		}
		rig.WantEcho(t, command.Dial(0, command.Serve("127.0.0.1:0", rig.Echo)), 1000)
		for flags, why := range map[string]string{"-p 8080:80": "address already in use", "-p 80": "write it like", "-p 1:2/sctp": "write it like", "--localhost web": "not a port", "--buffer 1s": "without a rate", "--up 1": "--up", "--pcap /none/x": "--pcap"} {
			p := s.Exec("%s true", flags)
			if p.Wait() != 125 || !strings.Contains(p.Output(), why) {
				t.Errorf("%s: %s", flags, p.Output())
			}
		}
	})
}

func TestExecFollowsTheNATsMappingAndFiltering(t *testing.T) {
	t.Parallel()
	s := rig.NewSite(t, false)
	command, p := inside(s, "")
	set := func(words string) { s.Machine.Run("%s set %d %s", rig.Binary, p.Cmd.Process.Pid, words) }
	first := s.Server.UDP(rig.FarIP + ":1")
	second := s.Server.UDP(rig.FarIP + ":2")
	remoteHost := s.Server.UDP(rig.FarIP + ":3")
	seenAs := func(client, server rig.UDPSocket) string {
		client.Send(server.LocalAddr().String(), nil)
		_, from := server.Receive()
		return from
	}
	client := command.UDP("0.0.0.0:0")
	public := seenAs(client, first)
	other := seenAs(client, second)
	if other != public {
		t.Errorf("it is seen as %s and %s", public, other)
	}
	remoteHost.Send(public, []byte("unknown host"))
	first.Send(public, []byte("first"))
	got, _ := client.Receive()
	if string(got) != "first" {
		t.Errorf("the filter let in the %s", got)
	}
	set("nat.filtering=endpoint-independent")
	remoteHost.Send(public, nil)
	_, from := client.Receive()
	if from != remoteHost.LocalAddr().String() {
		t.Errorf("a full cone heard %s", from)
	}
	set("nat.mapping=address-and-port-dependent")
	client = command.UDP("0.0.0.0:0")
	if seenAs(client, first) == seenAs(client, second) {
		t.Error("a symmetric NAT has one port for two destinations")
	}
	wantUDPEcho(command.UDP("[::]:0"), s.Server.UDP("["+rig.FarIP6+"]:1"), "["+rig.FarIP6+"]:1")
}

func TestAResetInExecReachesTheRealServer(t *testing.T) {
	t.Parallel()
	s := rig.NewSite(t, false)
	command, _ := inside(s, "--name app")
	client, server := topology{client: command, server: s.Server}.connect(t, rig.FarIP+":80")
	rig.WantContains(t, s.Exec("--name app true").Finished(), "app is running")
	s.Machine.Run("%s flows app --reset", rig.Binary)
	wantReset(t, "the command", client)
	wantReset(t, "the server", server)
}

func TestCaptureFindsAnExecFromInsideAndOutside(t *testing.T) {
	t.Parallel()
	s := rig.NewSite(t, true)
	command, p := inside(s, "")
	command.Start("ping -i 0.05 -w 60 %s", rig.FarIP)
	for _, capture := range []*rig.Process{
		s.Machine.Start("%s %s capture %d --count 4", rig.AsNobody, rig.Binary, p.Cmd.Process.Pid),
		s.Exec("sh -c 'ping -q -i 0.05 -w 60 %s & %s capture --count 4; kill $!'", rig.FarIP, rig.Binary),
	} {
		rig.WantContains(t, capture.Succeed(), "qrouter0", "\x0a\x71\x00\x02") // the interface, and the command's address
	}
}

func TestExecWarnsOfWhatItLeavesOut(t *testing.T) {
	t.Parallel()
	s := rig.NewSite(t, false)
	file := rig.WriteConfig(t, rig.HomeSides+"mtu = 1400\n"+webForward+"[state]\nfile = 'x'\n")
	p := s.Exec("-c %s true", file)
	p.Succeed()
	rig.WantContains(t, p.Stderr.String(), ":1: lan has no effect", ":4: wan.interface", "forward has", "state has")
	if strings.Contains(p.Output(), "mtu") {
		t.Error(p.Output())
	}
}

// Not parallel: it looks at the processes of all tests.
func TestTheCommandKeepsItsResolverWhenTheHostReplacesTheFile(t *testing.T) {
	for user, become := range map[string]string{"root": "", "nobody": rig.AsNobody} {
		t.Run(user, func(t *testing.T) {
			// The machine's own /etc stays out of it.
			etc := t.TempDir()
			replace := func(name string) {
				rig.Must(t, os.WriteFile(etc+"/new", []byte("nameserver 127.0.0.53\n"), 0o644))
				rig.Must(t, os.Rename(etc+"/new", etc+"/"+name))
			}
			replace("stub")
			rig.Must(t, os.Symlink("stub", etc+"/resolv.conf"))
			rig.Must(t, os.Chmod(etc, 0o755))
			p := rig.StartPrepared(t, rig.WithOpenTUN+" && cd / && mount --bind "+etc+" /etc", become+" "+rig.Binary+" exec sh -c 'echo $$ ready; exec sleep 600'")
			p.Await("ready")
			commands := "/proc/" + strings.Fields(p.Stdout.String())[0] + "/root/etc/resolv.conf"
			for _, name := range append([]string{"stub"}, slices.Repeat([]string{"resolv.conf"}, 100)...) {
				replace(name)
				// Without a pause, so that the next replacement comes while qrouter's helper process is still mounting the last.
				for deadline := time.Now().Add(rig.Timeout); ; {
					text, _ := os.ReadFile(commands)
					if strings.Contains(string(text), "nameserver 10.113.0.11") {
						break
					} else if time.Now().After(deadline) {
						t.Fatalf("the command reads %q", text)
					}
				}
			}
			p.Stop(os.Kill)
			rig.Eventually(t, "the helper process to end", func() bool {
				return rig.Start(t, "sh", "-c", "grep -qs '^qrouter-resolv' /proc/[0-9]*/cmdline").Wait() != 0
			})
		})
	}
}
