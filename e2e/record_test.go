package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"qrouter/e2e/rig"
)

// recordDir returns a directory that any user can write in.
func recordDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "record")
	rig.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	rig.Must(t, os.Chmod(dir, 0o777))
	return dir
}

// readRecord returns "" for a file that is not there yet.
func readRecord(dir, name string) string {
	text, _ := os.ReadFile(filepath.Join(dir, name))
	return string(text)
}

func wantMatches(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(text) {
			t.Errorf("no %s in:\n%.3000s", pattern, text)
		}
	}
}

func TestALabsRecordHasEachEventAndItsReportWorksInABrowser(t *testing.T) {
	t.Parallel()
	const hostile = "<img src=x onerror=document.title=1>"
	s, dir := rig.NewSite(t, true), recordDir(t)
	inLab(s, `
		seed = 7
		router.home = {upload.rate = "5mbit", link.delay = "5ms", class.be.queue = "red", step = [{at = "0.1s", download.delay = "6ms"}]}
		host.alice = {behind = "home", run = "echo hello; sleep 100"}
		host.server = {run = "iperf3 --server", ready = 5201}`, `
		qrouter lab --sweep 'alice.env.X=`+hostile+`' --record `+dir+` --record-interval 10ms -- sh -e <<'END'
			ip netns exec alice iperf3 --client server --time 2 --parallel 2 --congestion reno </dev/null
			qrouter set home link.delay=30ms
			qrouter rule add home port=9 action=drop
			qrouter lab partition alice server
			qrouter lab heal
			qrouter lab restart --signal KILL alice
			echo mine >$QROUTER_RECORD/own
END`).Succeed()
	run := filepath.Join(dir, "run-001")
	wantMatches(t, readRecord(run, "events.jsonl"), `"kind":"start","version":"\S+`, `"kind":"seed","seed":"7"`, `"kind":"config","node":"home".*"upload.class.be.min"`,
		`"kind":"step","node":"home","text":"download.delay=6ms"`, `"kind":"set","node":"home","text":"link.delay=30ms"`, `"kind":"rule".*action=drop`,
		`"kind":"partition","text":"partition alice server"`, `"kind":"heal"`, `"node":"alice","text":"restart --signal KILL"`, `"kind":"end","text":"exit code 0"`)
	wantMatches(t, readRecord(run, "flows.csv"), `home,upload,alice,tcp,10.0.1.2:\d+,198.18.0.2:5201,be,\d{6,},\d+\.\d+,0\.\d*[1-9]`)
	wantMatches(t, readRecord(run, "output/alice.log")+readRecord(run, "own"), `^\d+\.\d+ hello\n`, "mine")

	b := browse(s.Machine, "file://"+filepath.Join(run, "report.html"))
	rig.Eventually(t, "the page", func() bool { return b.evaluate("document.readyState + document.links.length") == "complete3" })
	wantMatches(t, b.text("body"), "X="+hostile, "partition alice server", "home upload", "Latency CDF", "drop_probability", "alice, flow 2", "Jain's index")
	if got := b.evaluate(`[document.images.length, [...document.querySelectorAll("svg")].every(svg => svg.getBoundingClientRect().height > 100)]`); got != "0,true" {
		t.Errorf("images, and whether the plots are drawn: %s", got)
	}
}

func TestAKilledRunKeepsItsRecord(t *testing.T) {
	t.Parallel()
	s, dir := rig.NewSite(t, true), recordDir(t)
	p := s.Exec("--record %s --name @far --delay 1ms -- ping -i 0.05 %s", dir, rig.FarIP)
	rig.Eventually(t, "samples", func() bool { return strings.Count(readRecord(dir, "flows.csv"), ",'@far,upload,") > 2 })
	p.Stop(syscall.SIGKILL)
	s.Start(rig.Binary + " report " + dir).Succeed()
	rig.WantContains(t, readRecord(dir, "report.html"), "was killed", "<td>@far upload", "<svg")

	s.Exec("--record %s -- true", dir).Succeed()
	rig.WantContains(t, readRecord(dir, "previous/flows.csv"), "@far")
	rig.WantContains(t, readRecord(dir, "report.html"), "exit code 0")
}

func TestAFullDiskIsAWarningAndABadDirectoryAnError(t *testing.T) {
	t.Parallel()
	s, dir := rig.NewSite(t, false), recordDir(t)
	output := s.Start("unshare -m sh -ec 'mount -t tmpfs -o size=4k none " + dir + "; " + rig.Binary + " exec --record " + dir + " -- echo done'")
	rig.WantContains(t, output.Succeed(), "done")
	rig.WantContains(t, output.Stderr.String(), "warning: lines are missing", "no space left")
	for flags, want := range map[string]string{"--record /dev/null/x": "cannot record in", "--record-interval 1ms": "from 10ms"} {
		if p := s.Exec("%s -- echo ran", flags); p.Wait() != 125 || p.Stdout.String() != "" || !strings.Contains(p.Stderr.String(), want) {
			t.Errorf("%s: exit code %d, output %q", flags, p.Wait(), p.Output())
		}
	}
}

func TestRunAndShapeAreRecorded(t *testing.T) {
	t.Parallel()
	s := rig.NewSite(t, false)
	config := filepath.Join(t.TempDir(), "c.toml")
	rig.Must(t, os.WriteFile(config, []byte("wan = {tun = 'wan9', address = '192.0.2.1/24'}\nlan = [{tun = 'lan9', address = '10.9.0.1/24'}]"), 0o644))
	s.Machine.Run("ip link add near type veth peer name far")
	s.Machine.Run("ip link set near up")
	for command, node := range map[string]string{"run -c " + config: "router", "shape near --delay 1ms": "near"} {
		dir := recordDir(t)
		p := s.Start(rig.Binary + " " + command + " --record " + dir)
		rig.Eventually(t, "samples", func() bool { return strings.Contains(readRecord(dir, "samples.csv"), ","+node+",download,be,") })
		if p.Stop(syscall.SIGTERM) != 0 {
			t.Error(p.Output())
		}
		rig.WantContains(t, readRecord(dir, "report.html"), "It ended with: stopped")
	}
}

func TestASweepChecksEveryCombinationFirstAndCountsAFailedRun(t *testing.T) {
	t.Parallel()
	s := rig.NewSite(t, true)
	const network = "seed = 1\nrouter.home.rule = [{port = 9, loss = '1%'}]\nhost = {a.behind = 'home', b = {}}"
	for flags, want := range map[string]string{
		"--sweep home.link.delay=1ms,soon": `"soon" is not`, "--sweep hmoe.link.delay=1ms": "no node's name", "--sweep home.link.dealy=1ms": "unknown key",
		"--sweep home.rule.2.loss=1%": "one of its 1 tables", "--sweep home.link.delay": "write it like", "--repeat 0": "1 to 999 runs",
	} {
		if p := inLab(s, network, "exec qrouter lab "+flags+" -- echo ran"); p.Wait() != 125 || p.Stdout.String() != "" || !strings.Contains(p.Stderr.String(), want) {
			t.Errorf("%s: exit code %d, output %q", flags, p.Wait(), p.Output())
		}
	}
	p := inLab(s, network, `
		qrouter lab --sweep home.rule.1.loss=1%,2% --repeat 2 -- sh -c 'ip netns exec a ping -c 1 b >/dev/null; mkdir once 2>/dev/null && exit 3 || true' || echo code $?
		grep -ho '"kind":"seed".*' qrouter-record/run-*/events.jsonl | tr -dc 0-9`)
	wantMatches(t, p.Succeed(), `loss=2% .* ±`, `home\srule\[1\]\.loss`, `code 3\n1122$`)
}
