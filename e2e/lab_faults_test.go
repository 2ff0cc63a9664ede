package e2e

import (
	"fmt"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/manual"
)

func TestTheDistributedSystemsGuideWorksAsWritten(t *testing.T) {
	t.Parallel()
	rig.Need(t, "python3")
	page := readManual(t, "how-to/distributed-systems.md")
	network, commands := manual.CodeBlocks(page, "toml")[0], strings.Join(manual.CodeBlocks(page, "sh"), "")
	forBothUsers(t, func(t *testing.T, s *rig.Site) {
		output := inLab(s, network, "qrouter lab -- sh -e <<'END'\n"+commands+"END").Succeed()
		for _, promise := range regexp.MustCompile("# → (.*)").FindAllStringSubmatch(commands, -1) {
			rig.WantContains(t, output, promise[1])
		}
		rig.WantContains(t, inLab(s, network+manual.CodeBlocks(page, "toml")[1], "qrouter check -c net.toml --print").Succeed(),
			"phone", "# The configuration of lte", `delay = "30ms"`)
	})
}

func TestARunThatEndsOrIsNotReadyFailsTheLab(t *testing.T) {
	t.Parallel()
	s := rig.NewSite(t, true)
	for keys, want := range map[string]string{
		"run = 'echo no disk; exit 3'":                                                             "exit status 3 (to allow that, set may_exit = true); its last lines were:\n  no disk",
		"run = 'no-such-program'":                                                                  "exit status 127",
		"run = 'until test -e started; do sleep 0.05; done'\nready = 'true'":                       "ended unasked",
		"run = 'echo slow; sleep 100'\nready = 80\nready_timeout = '1s'":                           "nothing listens on 80/tcp",
		"run = 'sleep 100'\nready = 'echo not yet; false'\nready_timeout = '2s'":                   "not yet",
		"run = 'sleep 100'\n[[step]]\nat = '0s'\nstop = 'db'\n[[step]]\nat = '0.1s'\npause = 'db'": "step 2, pause db",
	} {
		p := inLab(s, "[host.db]\n"+keys, "exec qrouter lab -- sh -c 'touch started; sleep 100'")
		if p.Wait() != 125 || !strings.Contains(p.Stderr.String(), want) {
			t.Errorf("%s: exit code %d, output %q", keys, p.Wait(), p.Output())
		}
	}
	inLab(s, "[host.job]\nrun = 'exit 3'\nmay_exit = true", "qrouter lab -- sh -c 'until qrouter lab status | grep exited; do sleep 0.05; done'").Succeed()

	waiting := inLab(s, "[host.db]\nrun = 'echo waiting; sleep 100'\nready = 80", "exec qrouter lab -- true")
	waiting.Await("waiting")
	if code := waiting.Stop(syscall.SIGTERM); code != 128+15 {
		t.Errorf("a signal during the start gives exit code %d", code)
	}
}

func TestRunsStartInOrderAndStepsActOnThem(t *testing.T) {
	t.Parallel()
	output := inLab(rig.NewSite(t, true), `
		step = [{at = "0s", partition = "app db"}, {at = "0.1s", restart = "db", signal = "KILL"}]
		host.app = {run = "echo app >>order; sleep 100", ready = "grep app order", after = "db"}
		host.db = {run = "sleep 0.3; echo db >>order; sleep 100", ready = "grep db order"}`,
		`qrouter lab -- sh -c 'until [ $(wc -l <order) = 3 ]; do sleep 0.05; done; xargs <order; qrouter lab status --json'`).Succeed()
	rig.WantContains(t, output, "db app db", `"cut_off":["db"]`)
}

func TestAMistypedWordStartsNoLab(t *testing.T) {
	t.Parallel()
	p := inLab(rig.NewSite(t, true), "[host.db]\nrun = 'echo started >>starts; exec sleep 100'\nready = 'test -s starts'", `
		for words in "exce db -- true" "true" ""; do qrouter lab -- sh -c "qrouter lab $words || echo code \$?"; done
		qrouter lab restrat db || echo code $?
		wc -l <starts`)
	if got := p.Succeed(); got != "code 125\ncode 125\ncode 125\ncode 127\n3\n" {
		t.Errorf("got %q", p.Output())
	}
	rig.WantContains(t, p.Stderr.String(), `unknown command "exce"`, "did you mean `qrouter lab restart`")
}

func TestAPartitionOnOneLANCutsEveryAddress(t *testing.T) {
	t.Parallel()
	output := inLab(rig.NewSite(t, true), "[host.a]\n[host.b]", `qrouter lab -- sh -e <<'END'
		ip -n a address add 192.0.2.1/24 dev eth0
		ip -n b address add 192.0.2.2/24 dev eth0
		ip -n b address add fe80::b/64 dev eth0 nodad
		try() { for to in 192.0.2.2 fe80::b%eth0; do ip netns exec a ping -c 1 -W $1 $to >/dev/null && echo open || echo cut; done; }
		qrouter lab partition a b
		try 0.3
		qrouter lab heal
		try 20
END`).Succeed()
	if output != "cut\ncut\nopen\nopen\n" {
		t.Errorf("got %q", output)
	}
}

func TestAFaultThatDoesLessThanAskedSaysSo(t *testing.T) {
	t.Parallel()
	p := inLab(rig.NewSite(t, true), `
		step = [{at = "1h", partition = "a"}]
		host.a.run = "mkdir once || exit 3; sleep 100"
		host.a.ready = "mkdir checked"
		host.b = {run = "trap '' TERM; touch deaf; sleep 100", ready = "test -e deaf", stop_timeout = "100ms"}`, `
		qrouter lab -- sleep 100 &
		until qrouter lab stop b 2>/dev/null; do sleep 0.05; done
		qrouter lab pause a b || qrouter lab status
		qrouter lab restart a 2>&1 | sed 's/^/restart: /'
		wait`)
	rig.WantContains(t, p.Finished(), "within 100ms (stop_timeout)", "nothing was changed", "host  running", "before step 1",
		"restart: qrouter: the lab has failed: a: run has ended unasked, with exit status 3")
}

func TestAHostHasItsOwnNameEnvironmentDirectoriesAndUser(t *testing.T) {
	t.Parallel()
	forBothUsers(t, func(t *testing.T, s *rig.Site) {
		output := inLab(s, `
			host.a = {run = "touch new/data/a; sleep 100", ready = "test -e new/data/a", private = "new/data", env = {ROLE = "leader"}, user = "nobody"}
			host.b = {}`, `qrouter lab -- sh -e <<'END'
				show='echo "$(hostname) $ROLE $(id -u) [$(ls new/data)]"'
				qrouter lab restart a
				qrouter lab exec a -- sh -c "$show"
				qrouter lab exec b -- sh -c "$show"
				qrouter lab exec --user 0 a -- qrouter lab exec b -- ls new/data
				qrouter lab exec --user caller b -- id -u
END
			test ! -e new`).Succeed()
		caller := "0"
		if strings.Contains(s.Prefix, rig.AsNobody) {
			caller = "65534"
		}
		if want := "a leader 65534 [a]\nb  0 []\n" + caller + "\n"; output != want {
			t.Errorf("got %q, want %q", output, want)
		}
	})
}

func TestAHostGetsItsAddressesBackAfterDownAndUp(t *testing.T) {
	t.Parallel()
	inLab(rig.NewSite(t, true), "router.r = {}\nhost = {plain.behind = 'r', own = {behind = 'r', link = {}}, s = {}}", `qrouter lab -- sh -e <<'END'
		for host in plain own; do
			qrouter set $host carrier.r=false
			ip -n $host link show eth0 | grep NO-CARRIER
			qrouter set $host --reset
			ip -n $host link set eth0 down
			ip -n $host link set eth0 up
			for version in 4 6; do until ip netns exec $host ping -$version -c 1 -W 0.3 s; do sleep 0.05; done; done
		done
END`).Succeed()
}

func TestASecondTerminalReachesALabAndAnotherUserDoesNot(t *testing.T) {
	t.Parallel()
	rig.Need(t, "curl")
	s := rig.NewSite(t, true)
	const dashboard = "curl -sS --noproxy localhost http://localhost:9810/healthz"
	p := inLab(s, "router.home.control.http = '127.0.0.1:9810'\nhost.alice = {behind = 'home', run = 'sleep 100'}", `
		printf '[router.home]\n[host.bob]' >other.toml
		qrouter lab -- sleep 100 & first=$!
		qrouter lab -c other.toml --name second -- sleep 100 & second=$!
		trap 'kill $first $second' EXIT
		trap exit TERM
		qrouter status --wait net/home >/dev/null
		qrouter status --wait second >/dev/null
		qrouter status home 2>&1 | grep -o '2 labs are running'
		qrouter set -c net.toml link.delay=7ms
		qrouter set net/home
		echo input | VARIABLE=passed qrouter lab exec alice -- sh -c 'echo $(hostname) $(cat) $VARIABLE $(ls other.toml); exit 7' || echo code $?
		qrouter lab --name $first exec alice -- sh -c 'kill -INT $$' || echo interrupted $?
		qrouter lab -c net.toml stop alice
		qrouter lab --name net status | grep -o stopped
		script -qec "qrouter lab exec bob -- sh -c 'exec </dev/tty && echo has a terminal'" /dev/null </dev/null
		`+dashboard+`
		echo waiting for the other user; wait`)
	defer p.Stop(syscall.SIGTERM)
	p.Await("waiting for the other user")
	rig.WantContains(t, p.Output(), "2 labs are running", "link.delay=7ms", "alice input passed other.toml\ncode 7\ninterrupted 130\nstopped\n", "has a terminal", "ok\n")

	socket := regexp.MustCompile(`@(qrouter-lab:\d+:net:\S+)`).FindStringSubmatch(s.Machine.Run("cat /proc/net/unix"))[1]
	overSocket := "curl -sS --noproxy lab --abstract-unix-socket " + socket + " http://lab/lab"
	rig.WantContains(t, s.Start(overSocket).Succeed(), `"alice"`)
	const asOther = "setpriv --reuid 4242 --regid 4242 --clear-groups "
	for _, command := range []string{overSocket, dashboard, rig.Binary + " lab exec alice -- true"} {
		if other := s.Machine.Start("%s", asOther+command); other.Wait() == 0 || other.Stdout.String() != "" {
			t.Errorf("another user gets %q from %s", other.Output(), command)
		}
	}
}

func TestAnExecLeavesNoProcessAndNoSocket(t *testing.T) {
	t.Parallel()
	forBothUsers(t, func(t *testing.T, s *rig.Site) {
		for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
			marker := fmt.Sprint("600.", time.Now().Nanosecond())
			isLeft := func() bool {
				return strings.Contains(rig.Start(t, "ps", "-e", "-o", "args").Succeed(), "\nsleep "+marker)
			}
			p := s.Exec(`sh -c 'setsid sleep %s & echo $QROUTER_SOCKET; wait'`, marker)
			p.Await(".sock")
			rig.Eventually(t, "the child", isLeft)
			hasSocket := func() bool { return s.Start("test -S "+strings.TrimSpace(p.Stdout.String())).Wait() == 0 }
			if !hasSocket() {
				t.Fatal("the socket is missing")
			}
			p.Stop(signal)
			rig.Eventually(t, "the child's end", func() bool { return !isLeft() })
			rig.Eventually(t, "the socket's removal", func() bool { return !hasSocket() })
		}
	})
}
