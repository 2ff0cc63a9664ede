package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"qrouter/e2e/rig"
)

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
