package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"qrouter/e2e/rig"
)

// inLab runs shell lines in a directory that has a net.toml, on a site's machine.
func inLab(s *rig.Site, network, lines string) *rig.Process {
	t := s.Machine.T
	dir, err := os.MkdirTemp("", "lab")
	rig.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	rig.Must(t, os.Chmod(dir, 0o777))
	rig.Must(t, os.WriteFile(dir+"/net.toml", []byte(network), 0o644))
	rig.Must(t, os.WriteFile(dir+"/lines", []byte(lines), 0o644))
	return s.Start(fmt.Sprintf("env -C %s PATH=%s:$PATH sh -e lines", dir, filepath.Dir(rig.Binary)))
}

func networkFromManual(t *testing.T) (network, commands string) {
	manual, err := os.ReadFile("../docs/how-to/lab.md")
	rig.Must(t, err)
	blocks := regexp.MustCompile("(?s)```toml\n(.*?)```.*?```sh\n(.*?)```").FindStringSubmatch(string(manual))
	return blocks[1], blocks[2]
}

func TestALabRunsTheManualAndIsIsolated(t *testing.T) {
	t.Parallel()
	network, commands := networkFromManual(t)
	forBothUsers(t, func(t *testing.T, s *rig.Site) {
		state := func() string {
			return s.Machine.Run("ip address") + s.Machine.Run("ip route") + s.Machine.Run("cat /etc/hosts")
		}
		before := state()
		manual := inLab(s, network, commands)
		reconfigured := inLab(s, network+"[[router.office.step]]\nat = '0s'\nlink.delay = '30ms'\n", `qrouter lab <<'END'
			set -e
			ip netns exec alice ping -6 -c 1 server
			qrouter set home link.delay=50ms
			ip netns exec alice ping -c 1 server
			qrouter flows home --proto icmp
			ip netns exec bob ping -c 1 server
			qrouter status office
			ip netns exec alice ping -i 0.1 server >/dev/null &
			qrouter capture home -n 1 -w home.pcapng
			sed -i 's/30ms/70ms/' net.toml; qrouter reload office
			ip netns exec bob ping -c 1 server
			for outside in "" "ip netns exec server" "ip netns exec alice"; do
				if $outside ping -c 1 -W 0.3 `+rig.FarIP+`; then exit 1; fi
			done
END
			test -s home.pcapng`)
		rig.WantContains(t, manual.Succeed(), "from server (198.18.0.3)", "receiver", "10.0.2.2")
		rig.WantContains(t, reconfigured.Succeed(), "NODE", "from server (fd71::3)", "198.18.0.1:", "office.lan 10.0.2.1/24")
		times := rig.ParseRTTs(reconfigured.Stdout.String())
		for i, least := range []int64{20, 60, 100, 140} {
			if len(times) != 4 || times[i].Milliseconds() < least {
				t.Fatalf("RTTs %v", times)
			}
		}
		after := state()
		if after != before {
			t.Errorf("the machine has changed:\n%s", after)
		}
	})
}

func TestALabIsTransparentToItsCommandAndLeavesNothing(t *testing.T) {
	t.Parallel()
	forBothUsers(t, func(t *testing.T, s *rig.Site) {
		p := inLab(s, "[host.a]", "exec qrouter lab sh -c 'cat; cat <&3; echo err >&2; exit 7' <<A 3<<B\nin\nA\nthree\nB")
		code := p.Wait()
		if code != 7 || p.Stdout.String() != "in\nthree\n" || p.Stderr.String() != "err\n" {
			t.Errorf("exit code %d, output %q", code, p.Output())
		}
		for words, want := range map[string]int{
			"no-such-program": 127, "/etc/passwd": 126, "-c none true": 125, "--nonsense true": 125, "exec a true": 125,
			"qrouter lab exec b true": 125, "qrouter lab exec a no-such-program": 127,
		} {
			p := inLab(s, "[host.a]", "exec qrouter lab "+words)
			if p.Wait() != want || p.Stdout.String() != "" || p.Stderr.String() == "" {
				t.Errorf("%s: exit code %d, want %d; output %q", words, p.Wait(), want, p.Output())
			}
		}
		for signal, want := range map[syscall.Signal]int{syscall.SIGINT: 3, syscall.SIGTERM: 128 + 15, syscall.SIGKILL: -1} {
			marker := fmt.Sprint("600.", time.Now().Nanosecond())
			left := func() int { return strings.Count(rig.Start(t, "ps", "-e", "-o", "args").Succeed(), "\nsleep "+marker) }
			p := inLab(s, fmt.Sprintf("[host.a]\nrun = ['sleep', %q]", marker),
				`exec qrouter lab sh -c 'trap "exit 3" INT; setsid sleep `+marker+` & while :; do sleep 0.05; done'`)
			rig.Eventually(t, "both to sleep", func() bool { return left() == 2 })
			if p.Stop(signal) != want {
				t.Errorf("after %v: exit code %d, want %d", signal, p.Wait(), want)
			}
			rig.Eventually(t, "both to end", func() bool { return left() == 0 })
		}
	})
}

func TestPackageLabWithoutRoot(t *testing.T) {
	t.Parallel()
	s := rig.NewSite(t, true)
	binary := filepath.Dir(rig.Binary) + "/lab.test"
	build := rig.Start(t, "go", "test", "-vet=off", "-c", "-o", binary, "../lab")
	build.Timeout = 5 * time.Minute
	build.Succeed()
	rig.WantContains(t, s.Start(binary+" -test.v").Succeed(), "--- PASS: TestCommandsEndWithTheLab")
	rig.WantContains(t, s.Start("env QROUTER_IN_USER_NAMESPACE=1 "+binary).Finished(), "lab: a user namespace gives no privileges here")
}
