package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"qrouter/e2e/rig"
)

// browser is a headless Chromium with one page, driven over its DevTools pipe.
type browser struct {
	t        testing.TB
	commands *os.File
	answers  *bufio.Reader
	session  string
	calls    int
}

func browse(h *rig.Host, url string) *browser {
	t := h.T
	rig.Need(t, "chromium")
	theirCommands, commands, err := os.Pipe()
	rig.Must(t, err)
	answers, theirAnswers, err := os.Pipe()
	rig.Must(t, err)
	rig.Must(t, answers.SetDeadline(time.Now().Add(2*rig.Timeout)))
	profile, err := os.MkdirTemp("/run", "chromium")
	rig.Must(t, err)
	cmd := exec.Command("ip", "netns", "exec", h.Name, "chromium", "--headless", "--no-sandbox", "--disable-gpu", "--no-proxy-server",
		"--disable-background-networking", "--remote-debugging-pipe", "--user-data-dir="+profile)
	cmd.ExtraFiles = []*os.File{theirCommands, theirAnswers}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	rig.Must(t, cmd.Start())
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_ = cmd.Wait()
	})

	b := &browser{t: t, commands: commands, answers: bufio.NewReader(answers)}
	target := b.call("Target.createTarget", fmt.Sprintf(`{"url": %q}`, url)).TargetID
	b.session = b.call("Target.attachToTarget", fmt.Sprintf(`{"targetId": %q, "flatten": true}`, target)).SessionID
	return b
}

type devToolsResult struct {
	TargetID, SessionID string
	Result              struct{ Value string }
}

func (b *browser) call(method, params string) devToolsResult {
	b.t.Helper()
	b.calls++
	_, err := fmt.Fprintf(b.commands, `{"id": %d, "method": %q, "sessionId": %q, "params": %s}`+"\x00", b.calls, method, b.session, params)
	rig.Must(b.t, err)
	for {
		raw, err := b.answers.ReadBytes(0)
		rig.Must(b.t, err)
		var answer struct {
			ID     int
			Result devToolsResult
		}
		rig.Must(b.t, json.Unmarshal(raw[:len(raw)-1], &answer))
		if answer.ID == b.calls {
			return answer.Result
		}
	}
}

// evaluate returns "" while the page is not ready for the expression.
func (b *browser) evaluate(expression string) string {
	return b.call("Runtime.evaluate", fmt.Sprintf(`{"expression": %q}`, "String("+expression+")")).Result.Value
}

func (b *browser) text(selector string) string {
	return b.evaluate(fmt.Sprintf("document.querySelector(%q).textContent", selector))
}

func (b *browser) awaitChange(selector string) {
	b.t.Helper()
	seen := map[string]bool{"": true}
	rig.Eventually(b.t, selector+" to change", func() bool {
		time.Sleep(50 * time.Millisecond)
		seen[b.text(selector)] = true
		return len(seen) > 2
	})
}

func TestTheDashboardFollowsTrafficAndNoticesThatTheRouterStopped(t *testing.T) {
	t.Parallel()
	const name = "<b>lan"
	l := &rig.Lab{Client: rig.NewHost(t), Server: rig.NewHost(t)}
	viewer := rig.NewHost(t)
	config := rig.WriteConfig(t, strings.Replace(rig.LabConfig(l.Client, l.Server, rig.BothWays("10mbit")+"[control]\nhttp = '127.0.0.1:9810'"), "lan0", name, 1))
	l.Router = rig.AwaitRouter(viewer.Start("%s run -c %s", rig.Binary, config), config)
	page := browse(viewer, "http://127.0.0.1:9810/")
	const rate = "[data-class=be] [data-plot=rate] output"
	rig.Eventually(t, "the page", func() bool { return page.text(rate) == "0 kbit/s" })

	l.Iperf("-C cubic -P 2 -t 60")
	page.awaitChange("#summary")
	rig.Eventually(t, "the traffic", func() bool {
		return strings.HasSuffix(page.text(rate), "Mbit/s") && strings.Contains(page.text("#hosts"), rig.ClientIP)
	})
	page.call("Emulation.setDeviceMetricsOverride", `{"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": false}`)
	light := page.evaluate("getComputedStyle(document.body).backgroundColor")
	page.call("Emulation.setEmulatedMedia", `{"features": [{"name": "prefers-color-scheme", "value": "dark"}]}`)
	for expression, want := range map[string]string{
		"document.querySelector('#from').textContent":                                               name,
		"document.querySelectorAll('[data-class=be] path').length > 5":                              "true",
		"performance.getEntriesByType('resource').every((r) => r.name.startsWith(location.origin))": "true",
		"document.documentElement.scrollWidth <= 360":                                               "true",
		fmt.Sprintf("getComputedStyle(document.body).backgroundColor != %q", light):                 "true",
		"document.querySelector('#lost').hidden":                                                    "true",
	} {
		got := page.evaluate(expression)
		if got != want {
			t.Errorf("%s is %q", expression, got)
		}
	}
	l.Router.Finish()
	rig.Eventually(t, "the notice", func() bool { return page.evaluate("document.querySelector('#lost').hidden") == "false" })
}

// Not parallel: the demo runs in real time.
func TestTheDemoCanBeWatchedWithoutRoot(t *testing.T) {
	viewer := rig.NewHost(t)
	demo := rig.StartPrepared(t, rig.WithOpenTUN, fmt.Sprintf("ip netns exec %s %s %s demo --http 127.0.0.1:9810", viewer.Name, rig.AsNobody, rig.Binary))
	demo.Await("http://127.0.0.1:9810/")
	browse(viewer, "http://127.0.0.1:9810/").awaitChange("[data-class=ef] [data-plot=weight] output")
	code := demo.Stop(syscall.SIGINT)
	if code != 0 {
		t.Errorf("exit code %d: %s", code, demo.Output())
	}
}
