package e2e

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"qrouter/e2e/rig"
)

const (
	dashboardURL   = "http://127.0.0.1:9810/"
	dashboardToken = "0123456789abcdef"
)

// startDashboardHome has one device, named laptop, which has sent traffic.
func startDashboardHome(t *testing.T, settings string) *rig.Home {
	leases := rig.WriteConfig(t, "1 02:00:00:00:00:02 "+rig.HomeIP+" laptop *\n")
	h := rig.StartHome(t, fmt.Sprintf("%s\n[hosts]\nlease_file = %q\n[control]\nhttp = '127.0.0.1:9810'\ntoken = %q", settings, leases, dashboardToken))
	rig.EchoThrough(t, h.Client, h.Server, rig.ServerIP, 100_000)
	return h
}

// editAnswers reloads the page, and runs JavaScript on the `body` of each answer for a `path` before the page sees it.
// That gives the page what a router does not readily send, such as a name with markup.
func (b *browser) editAnswers(script string) {
	b.t.Helper()
	b.reload(`{
		const realFetch = fetch;
		window.fetch = async (path, options) => {
			const response = await realFetch(path, options);
			const body = await response.json();
			` + script + `
			return Response.json(body, {status: response.status});
		};
	}`)
}

func (b *browser) awaitUpdate() {
	b.t.Helper()
	const answers = "performance.getEntriesByName(location.origin + '/status').length"
	b.await(answers+" > 1 + "+b.evaluate(answers), "true")
}

// wantItFits checks both tabs, on a phone and on a desktop, in light and dark.
func (b *browser) wantItFits(name string) {
	b.t.Helper()
	for _, width := range []int{390, 1280} {
		for scheme, ink := range map[string]string{"light": "rgb(28, 34, 48)", "dark": "rgb(230, 233, 239)"} {
			b.emulate(width, 664, scheme) // what a phone's browser leaves of a screen of 844
			for _, tab := range []string{"pipeline", "overview"} {
				b.evaluate("document.querySelector('#" + tab + "-tab').click()")
				b.want("document.documentElement.scrollWidth", fmt.Sprint(width))
				b.screenshot(fmt.Sprintf("%s-%s-%d-%s", name, tab, width, scheme))
			}
			b.want("getComputedStyle(document.body).color", ink)
			b.want("document.querySelector('#hosts li').getBoundingClientRect().bottom + scrollY < innerHeight", "true")
		}
	}
}

// Not parallel: it measures a rate.
func TestTheDashboardOpensOnTheLineItsDevicesAndTheirHistory(t *testing.T) {
	h := startDashboardHome(t, "[link]\nrate = '2mbit'\noverhead = 100")
	const download = "document.querySelector('.chart.download .area').getBBox().height > 0"
	rig.Eventually(t, "the history", func() bool { return h.Router.Ask("usage", "--device", "laptop").Wait() == 0 })
	page := browse(h.Gateway, dashboardURL)
	page.editAnswers(`if (path == "status") await (window.held ??= new Promise((resolve) => { window.release = resolve; }));`)
	page.await(download, "true") // without any status
	page.awaitText("#usage-rows", "laptop")

	page.await("release() ?? 'released'", "released")
	h.Client.Iperf(h.Server, rig.ServerIP, "-u -b 3M -l 200 -t 60") // a third of the link is overhead
	page.await("document.querySelector('#upload-meter .bar').ariaValueNow >= 97", "true")
	page.awaitText("#upload-meter", "% of 2 Mbit/s")
	page.awaitText("#upload-meter", "Busiest: laptop")
	page.awaitText("#download-meter", "% of 2 Mbit/s")
	page.awaitText("#verdict-text", " ")
	page.wantItFits("home")

	for _, since := range []string{"1h", "24h", "7d", "30d", "365d", "10m"} {
		page.evaluate("document.querySelector('#usage-rows').replaceChildren()")
		page.activate("[data-since='" + since + "']")
		page.awaitText("#usage-rows", "laptop")
		page.want("document.querySelector('#history').className.includes('stale')", "false")
	}
	page.tabTo(".chart.upload .canvas")
	page.press("End")
	page.awaitText(".chart.upload output", " · ")
	page.tabTo("#history-device")
	page.press("ArrowDown")
	page.await("document.querySelector('.chart.latency').hidden && "+download, "true")

	page.tabTo("[role=tab]")
	page.press("ArrowRight")
	page.awaitText("#classes b", "BE")
	page.awaitText("#idle summary", "EF, AF4, AF3, AF2, AF1")
	page.want("document.querySelector('[data-class=ef]').checkVisibility()", "false")
}

func TestTheDashboardPlotsLiveFiguresWithoutHistory(t *testing.T) {
	t.Parallel()
	h := startDashboardHome(t, rig.BothWays("2mbit")+"[history]\nenabled = false")
	h.Client.Iperf(h.Server, rig.ServerIP, "-t 60")
	page := browse(h.Gateway, dashboardURL)
	page.awaitText("#history-note", "History is turned off")
	page.await("document.querySelector('.chart.upload .area').getBBox().height > 50", "true")
}

func TestTheDashboardShowsHostileNamesAsTextAndMovesNoRow(t *testing.T) {
	t.Parallel()
	names, err := json.Marshal([]string{
		`<img src=x onerror=alert(1)>`, `"><script>alert(1)</script>`, "__proto__", "\u202egnp.exe", "a.b/c d=e",
		"WWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWW",
	})
	rig.Must(t, err)
	h := startDashboardHome(t, "")
	page := browse(h.Gateway, dashboardURL+"#token="+dashboardToken)
	page.editAnswers(`
		const list = {status: "hosts", usage: "devices"}[path.split("?")[0]];
		window.names = ` + string(names) + `;
		if (body[list]?.length) {
			body[list] = names.map((name, i) => ({...body[list][0], name, macs: [], addresses: ["10.9.0." + i], lan: "10.9.0." + i}));
		}
		if (path == "set") body.warnings = [names[0]];
		if (path == "status" && window.changed) {
			body.hosts.reverse().pop();
			body.line = {state: "bad", verdict: 'The queue forms in the modem, not here: latency rises by 240 ms under upload and download load, ' +
				'so set upload.min_rate = "9500kbit" and download.min_rate = "90mbit".'};
			body.findings = ["The queue forms in the modem, not here: other figures. Fix: set the rates", names.join("")];
		}`)
	page.emulate(390, 664, "light")
	for _, selector := range []string{"#hosts .name", "#usage-rows td:first-child", "#history-device option + option"} {
		page.await(fmt.Sprintf("[...document.querySelectorAll(%q)].map((e) => e.textContent).join() == names.join()", selector), "true")
	}
	const rows = "[...document.querySelectorAll('#hosts li')].map((row) => row.querySelector('.name').textContent + row.offsetTop)"
	before := page.evaluate(rows)
	page.evaluate("window.changed = true")
	page.awaitText("#to-problems", "1 warning")
	page.want(rows, before)
	page.want("document.body.innerText.split('The queue forms').length - 1", "1")

	page.activate("[aria-label='Limit a.b/c d=e']")
	page.typeText("5")
	page.press("Enter")
	page.awaitText("#hosts li:nth-child(5)", "Limited ↓ 5 Mbit/s")
	page.awaitText("#notice", "Warning: <img")
	page.want(rows, before)
	page.want("document.querySelectorAll('img, body script').length", "0")
	page.wantItFits("hostile")
}

func TestTheKeyboardPausesAndResumesADevice(t *testing.T) {
	t.Parallel()
	h := startDashboardHome(t, "")
	page := browse(h.Gateway, dashboardURL)
	page.emulate(390, 664, "light")
	page.activate("[aria-label='Pause laptop']")
	page.awaitText("dialog", "when the router restarts")
	page.tabTo("dialog [name=token]")
	page.typeText("wrong")
	page.press("Enter")
	page.awaitText("dialog output", "missing or wrong")
	page.screenshot("pause")
	page.typeText(dashboardToken)
	page.press("Enter")
	page.awaitText("#hosts", "Paused, 1 h left")
	page.want("document.activeElement.ariaLabel", "Resume laptop")
	server := h.Server.Serve(rig.ServerIP+":0", rig.Echo)
	if _, err := h.Client.TryDial(0, server, time.Second); err == nil {
		t.Error("a paused device has connected")
	}

	page.editAnswers(`
		if (path == "status" && window.gone) delete body.hosts;
		else if (path == "status") body.hosts.forEach((host) => { host.lan += ",10.9.0.1"; });`)
	page.awaitText("#hosts", "Paused in part")
	page.reload("window.gone = true")
	page.awaitText("#hosts", "laptop\nPaused, ")
	page.activate("[aria-label='Resume laptop']")
	page.awaitText("#notice", "Resumed laptop")
	rig.EchoThrough(t, h.Client, h.Server, rig.ServerIP, 1000)
	if set := h.Router.Status().Set; len(set) != 0 {
		t.Errorf("still set: %v", set)
	}
}

// Not parallel: it measures a rate.
func TestTheKeyboardLimitsADeviceAndRemovesTheLimit(t *testing.T) {
	h := startDashboardHome(t, rig.BothWays("20mbit"))
	goodput := func() float64 { return h.Client.Iperf(h.Server, rig.ServerIP, "-R -t 1").Goodput() }
	page := browse(h.Gateway, dashboardURL+"#token="+dashboardToken)
	page.emulate(390, 664, "dark")
	page.activate("[aria-label='Limit laptop']")
	page.typeText("quick")
	page.press("Enter")
	page.awaitText("dialog output", "quick")
	page.screenshot("limit")
	page.press("Escape")

	page.activate("[aria-label='Limit laptop']")
	page.typeText("1")
	page.awaitUpdate()
	page.typeText(".5")
	page.press("Enter")
	page.awaitText("#hosts", "Limited ↓ 1.5 Mbit/s")
	if got := goodput(); got > 2e6 {
		t.Errorf("%.0f bit/s with the limit", got)
	}

	page.activate("[aria-label='Limit laptop']")
	page.want("document.activeElement.value", "1.5")
	page.activate("[name=unlimit]")
	page.await("document.querySelector('#hosts').textContent.includes('Limited')", "false")
	if got := goodput(); got < 5e6 {
		t.Errorf("%.0f bit/s without the limit", got)
	}
}
