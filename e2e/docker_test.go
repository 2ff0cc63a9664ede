package e2e

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/qdisc"
)

// compose runs deploy/lab/lab, which wraps Docker Compose.
type compose func(format string, args ...any) *rig.Process

func (c compose) id(service string) string {
	return strings.TrimSpace(c("ps --quiet %s", service).Succeed())
}

// minRTT returns the least of three RTTs from the client to the server, by its name.
func (c compose) minRTT(how string) time.Duration {
	p := c("%s client ping -c 3 -i 0.2 -W 2 server", how)
	times := rig.ParseRTTs(p.Finished())
	if len(times) == 3 {
		return times[0]
	}
	p.T.Log(p.Output())
	return 0
}

func TestDockerWithTheUnpackedArchive(t *testing.T) {
	if rig.Start(t, "docker", "info").Wait() != 0 {
		rig.SkipOrFail(t, "no Docker engine answers")
	}
	const project = "qrouter-e2e"
	dir := t.TempDir()
	build := rig.Start(t, "sh", "-c", `set -e; make -C .. dist DIST="$1" ARCHES=$2; cd "$1"; tar -xzf *.tar.gz --strip-components 1
		docker build --quiet --tag $3 .`, "sh", dir, runtime.GOARCH, project+"-router")
	build.Timeout = 6 * time.Minute
	with := func(variables ...string) compose {
		c := func(format string, args ...any) *rig.Process {
			return rig.Start(t, slices.Concat([]string{"env"}, variables, []string{dir + "/deploy/lab/lab"}, strings.Fields(fmt.Sprintf(format, args...)))...)
		}
		t.Cleanup(func() { c("down --timeout 1").Wait() })
		return c
	}
	t.Cleanup(func() { rig.Start(t, "docker", "image", "rm", project+"-router", project+"-tools").Wait() }) // they may not have been built
	lab := with("COMPOSE_PROJECT_NAME=" + project)
	app := with("COMPOSE_PROJECT_NAME="+project+"-app", "COMPOSE_FILE=../examples/compose/compose.yaml", "APP_IMAGE="+project+"-tools", "QROUTER_IMAGE="+project+"-router")
	build.Succeed()
	lab("up").Succeed()
	appUp := app("up --detach")
	testShippedLab(t, lab, dir+"/deploy/lab/config/config.toml")
	appUp.Succeed()
	testAddedLink(t, app)
}

func testShippedLab(t *testing.T, lab compose, config string) {
	rig.WantContains(t, rig.Start(t, "docker", "inspect", "--format", "{{.State.Health.Status}} privileged={{.HostConfig.Privileged}}", lab.id("qrouter")).Succeed(), "healthy privileged=false")
	rig.WantContains(t, lab("exec -T chassis cat /proc/net/route").Succeed(), "\t00000000\t014812C6\t") // by default via 198.18.72.1
	// Each is four full fragments. Pings that leave together come back at the link's rate.
	const size = 4 * 1500
	rig.WantRate(t, "the lab", rig.ParseRTTs(lab("exec -T client ping -n -l 16 -c 16 -W 5 -s %d 198.18.72.20", size-4*20-8).Succeed()), size, 20*qdisc.Mbit)

	download := lab("exec -T client iperf3 --forceflush --connect-timeout 5000 --format m --bytes 8M --reverse --client server")
	download.Await("0.00-1.")
	rig.Start(t, "docker", "restart", lab.id("qrouter")).Succeed()
	download.Succeed()
	log := lab("logs").Succeed()
	if !strings.Contains(log, "Accepted connection from 198.18.72.10") || !strings.Contains(log, `"restored"`) || strings.Contains(log, `"warn"`) {
		t.Error(log)
	}

	rig.Start(t, "sed", "-i", "s/10ms/40ms/", config).Succeed()
	lab("exec -T qrouter /qrouter reload").Succeed()
	rig.Start(t, "docker", "restart", lab.id("client")).Succeed()
	for _, how := range []string{"exec -T", "run -T --rm"} {
		got := lab.minRTT(how)
		if got < 80*time.Millisecond {
			t.Errorf("under %s the RTT is %v, with a delay of 40 ms", how, got)
		}
	}
}

func testAddedLink(t *testing.T, app compose) {
	example, err := os.ReadFile("../examples/compose/compose.yaml")
	rig.Must(t, err)
	_, added, _ := strings.Cut(string(example), "\n  link:")
	if strings.Count(added, "\n") > 8 {
		t.Errorf("the added service is too long:%s", added)
	}
	rig.Eventually(t, "the client's first ping", func() bool { return strings.Contains(app("logs client").Succeed(), "icmp_seq=1 ") })
	first := rig.ParseRTTs(app("logs client").Succeed())[0]
	if first < 40*time.Millisecond {
		t.Errorf("the RTT was %v", first)
	}
	// The port that the engine has published on the machine's loopback.
	_, port, _ := strings.Cut(strings.TrimSpace(app("port server 5201").Succeed()), ":")
	published := rig.Start(t, "docker", "run", "--rm", "--network", "host", "qrouter-e2e-tools", "iperf3", "--json", "--time", "1", "--client", "127.0.0.1", "--port", port)
	got := published.IperfReport().End.Received.BitsPerSecond
	if got == 0 || got > 11e6 {
		t.Errorf("%.0f bit/s through 10 Mbit/s", got)
	}
	app("exec -T link /qrouter set link.delay=100ms").Succeed()
	rtt := app.minRTT("exec -T")
	if rtt < 200*time.Millisecond {
		t.Errorf("with a delay of 100 ms the RTT is %v", rtt)
	}
	rig.Start(t, "docker", "restart", "--time", "1", app.id("server")).Succeed()
	rig.Eventually(t, "the link on the server's new network", func() bool { return app.minRTT("exec -T") >= 40*time.Millisecond })
}

func TestAReloadRefusesAMountedFileThatWasReplaced(t *testing.T) {
	t.Parallel()
	outside := rig.WriteConfig(t, rig.LabConfig(rig.NewHost(t), rig.NewHost(t), ""))
	inside := rig.WriteConfig(t, "")
	r := rig.AwaitRouter(rig.StartPrepared(t, "mount --bind "+outside+" "+inside, rig.Binary+" run -c "+inside), inside)
	r.Ask("reload").Succeed()
	rig.Start(t, "sed", "-i", "$a[link]", outside).Succeed()
	rig.WantContains(t, r.Ask("reload").Failure(), "mount its directory")
}
