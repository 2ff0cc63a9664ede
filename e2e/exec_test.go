package e2e

import (
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"qrouter/e2e/rig"
)

func forBothUsers(t *testing.T, test func(t *testing.T, s *rig.Site)) {
	t.Run("root", func(t *testing.T) { test(t, rig.NewSite(t, false)) })
	t.Run("nobody", func(t *testing.T) { test(t, rig.NewSite(t, true)) })
}

func TestExecCarriesTCPUDPPingAndDNS(t *testing.T) {
	rig.Need(t, "curl")
	rig.Need(t, "dig")
	forBothUsers(t, func(t *testing.T, s *rig.Site) {
		s.Machine.Start("dnsmasq --keep-in-foreground --conf-file=/dev/null --pid-file= --user=root --group= --no-resolv --no-hosts --bind-interfaces --listen-address=127.0.0.53 --host-record=server.test,%s", rig.FarIP)
		s.Machine.AwaitListener("t", 53)
		page := strings.Repeat("a line of the page\n", 20_000)
		s.Server.ServeHTTP(rig.FarIP+":80", page)
		s.Server.ServeHTTP("["+rig.FarIP6+"]:80", page)
		before := s.Machine.Run("ip address") + s.Machine.Run("ip route")

		for _, url := range []string{"server.test", "[" + rig.FarIP6 + "]"} {
			got := s.Exec("--profile cable --loss 1%% -- curl -sS --noproxy '*' 'http://%s/'", url).Succeed()
			if got != page {
				t.Errorf("%s: %d bytes of %d", url, len(got), len(page))
			}
		}
		for _, transport := range []string{"+notcp", "+tcp"} {
			rig.WantContains(t, s.Exec("dig +short %s server.test", transport).Succeed(), rig.FarIP)
		}
		for _, target := range []string{rig.FarIP, rig.FarIP6, "-s 4000 " + rig.FarIP} {
			times := rig.ParseRTTs(s.Exec("--delay 20ms ping -c 1 %s", target).Succeed())
			if len(times) != 1 || times[0] < 40*time.Millisecond {
				t.Errorf("ping %s: %v", target, times)
			}
		}
		if s.Exec("ping -c 1 -W 0.3 2001:db8:1::99").Wait() == 0 {
			t.Error("a host that is not there answered")
		}
		for _, options := range []string{"-t 1", "-t 1 -R", "-t 1 -u -b 5M", "-t 1 -u -b 5M -R"} {
			got := s.Iperf("--rate 10mbit", options).Goodput()
			if got == 0 || got > 12e6 {
				t.Errorf("iperf3 %s: %.0f bit/s through 10 Mbit/s", options, got)
			}
		}
		after := s.Machine.Run("ip address") + s.Machine.Run("ip route")
		if after != before {
			t.Errorf("the machine's network changed:\n%s", after)
		}
	})
}

func TestExecIsTransparentToTheCommand(t *testing.T) {
	t.Parallel()
	forBothUsers(t, func(t *testing.T, s *rig.Site) {
		p := s.Exec(`sh -c 'cat; cat <&3; id -u; grep CapAmb /proc/self/status; env | grep QROUTER_EXEC; echo err >&2; exit 7' <<A 3<<B` + "\nin\nA\nthree\nB")
		uid := "0"
		if strings.Contains(s.Prefix, rig.AsNobody) {
			uid = "65534"
		}
		code := p.Wait()
		want := "in\nthree\n" + uid + "\nCapAmb:\t0000000000000000\n"
		if code != 7 || p.Stdout.String() != want || p.Stderr.String() != "err\n" {
			t.Errorf("exit code %d, output %q and %q", code, p.Stdout.String(), p.Stderr.String())
		}
		for signal, want := range map[syscall.Signal]int{syscall.SIGINT: 3, syscall.SIGUSR1: 3, syscall.SIGTERM: 128 + 15} {
			p := s.Exec(`sh -c 'trap "exit 3" INT USR1; echo ready; while :; do sleep 0.05; done'`)
			p.Await("ready")
			if p.Stop(signal) != want {
				t.Errorf("after %v: exit code %d, want %d", signal, p.Wait(), want)
			}
		}
		for words, want := range map[string]int{"no-such-program": 127, "/etc/passwd": 126, "--rate 10 true": 125, "--nonsense true": 125} {
			p := s.Exec("%s", words)
			if p.Wait() != want || p.Stdout.String() != "" || p.Stderr.String() == "" {
				t.Errorf("%s: exit code %d, want %d; output %q", words, p.Wait(), want, p.Output())
			}
		}
	})
}

func TestExecPassesRefusalsOnAndKeepsTheLoopbackClosed(t *testing.T) {
	t.Parallel()
	s := rig.NewSite(t, false)
	s.Machine.ServeHTTP("127.0.0.1:80", "private")
	const couldNotConnect = 7
	for _, address := range []string{rig.FarIP, "10.113.0.10", "127.0.0.1"} {
		p := s.Exec("curl -sS --noproxy '*' http://%s/", address)
		if p.Wait() != couldNotConnect {
			t.Errorf("%s: exit code %d: %s", address, p.Wait(), p.Output())
		}
	}
	rig.WantContains(t, s.Exec(`--allow-loopback sh -c 'curl -sS --noproxy "*" http://$QROUTER_HOST/'`).Succeed(), "private")
	refused := s.Exec("dig +tries=1 @%s server.test", rig.FarIP)
	refused.Wait()
	rig.WantContains(t, refused.Output(), "connection refused")
}

func TestExecDeliversWhatTheCommandSentLast(t *testing.T) {
	t.Parallel()
	s := rig.NewSite(t, false)
	received := make(chan int64, 1)
	socket := s.Server.UDP(rig.FarIP + ":9")
	s.Server.Serve(rig.FarIP+":9", func(conn net.Conn) {
		n, _ := io.Copy(io.Discard, conn) // a failure shows in n
		received <- n
	})
	config := rig.WriteConfig(t, "[link]\nrate = '2mbit'\ndelay = '100ms'")
	s.Exec("-c %s bash -c 'head -c 200000 /dev/zero > /dev/tcp/%s/9'", config, rig.FarIP).Succeed()
	s.Exec("-c %s bash -c 'echo last > /dev/udp/%s/9'", config, rig.FarIP).Succeed()
	got, _ := socket.Receive()
	if <-received != 200_000 || string(got) != "last\n" {
		t.Error("something was lost")
	}
}
