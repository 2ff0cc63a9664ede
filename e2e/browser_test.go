package e2e

import (
	"bufio"
	"encoding/base64"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"qrouter/e2e/rig"
)

var screenshots = flag.String("screenshots", "", "save the browser tests' screenshots in this `directory`")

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
	TargetID, SessionID, Data string
	Result                    struct{ Value string }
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

// await names the expression's last value if it never has the text.
func (b *browser) await(expression, want string) {
	b.t.Helper()
	var got string
	defer func() {
		if !strings.Contains(got, want) {
			b.t.Logf("it is %q", got)
		}
	}()
	rig.Eventually(b.t, expression+" to have "+want, func() bool {
		got = b.evaluate(expression)
		return strings.Contains(got, want)
	})
}

// awaitText waits for text that is rendered, so not hidden.
func (b *browser) awaitText(selector, want string) {
	b.t.Helper()
	b.await(fmt.Sprintf("[...document.querySelectorAll(%q)].filter((e) => e.checkVisibility()).map((e) => e.innerText)", selector), want)
}

func (b *browser) want(expression, want string) {
	b.t.Helper()
	if got := b.evaluate(expression); got != want {
		b.t.Errorf("%s is %q, want %q", expression, got, want)
	}
}

// reload returns once the old page is gone. The script runs in the new one before the page's own.
func (b *browser) reload(script string) {
	b.t.Helper()
	b.await("location.protocol + document.readyState", "http:complete")
	b.call("Page.enable", "{}")
	b.call("Page.addScriptToEvaluateOnNewDocument", fmt.Sprintf(`{"source": %q}`, script))
	b.evaluate("window.isOld = true")
	b.call("Page.reload", "{}")
	b.await("window.isOld + document.readyState", "undefinedcomplete")
}

func (b *browser) emulate(width, height int, scheme string) {
	b.call("Emulation.setDeviceMetricsOverride", fmt.Sprintf(`{"width": %d, "height": %d, "deviceScaleFactor": 1, "mobile": false}`, width, height))
	b.call("Emulation.setScrollbarsHidden", `{"hidden": true}`)
	b.call("Emulation.setEmulatedMedia", fmt.Sprintf(`{"features": [{"name": "prefers-color-scheme", "value": %q}]}`, scheme))
}

func (b *browser) press(key string) {
	code := map[string]int{"Tab": 9, "Enter": 13, "Escape": 27, "End": 35, "ArrowLeft": 37, "ArrowRight": 39, "ArrowDown": 40}[key]
	text := map[string]string{"Enter": "\r"}[key]
	for _, kind := range []string{"keyDown", "keyUp"} {
		b.call("Input.dispatchKeyEvent", fmt.Sprintf(`{"type": %q, "key": %q, "windowsVirtualKeyCode": %d, "text": %q}`, kind, key, code, text))
	}
}

func (b *browser) typeText(text string) {
	b.call("Input.insertText", fmt.Sprintf(`{"text": %q}`, text))
}

// tabTo presses Tab until the focus is on an element that matches.
func (b *browser) tabTo(selector string) {
	b.t.Helper()
	rig.Eventually(b.t, "Tab to reach "+selector, func() bool {
		reached := b.evaluate(fmt.Sprintf("document.activeElement.matches(%q)", selector)) == "true"
		if !reached {
			b.press("Tab")
		}
		return reached
	})
}

// activate uses a button by the keyboard alone.
func (b *browser) activate(selector string) {
	b.t.Helper()
	b.tabTo(selector)
	b.press("Enter")
}

// screenshot saves the whole page, if -screenshots is given.
func (b *browser) screenshot(name string) {
	if *screenshots == "" {
		return
	}
	clip := b.evaluate("JSON.stringify({x: 0, y: 0, width: innerWidth, height: document.documentElement.scrollHeight, scale: 1})")
	image, err := base64.StdEncoding.DecodeString(b.call("Page.captureScreenshot", `{"captureBeyondViewport": true, "clip": `+clip+"}").Data)
	rig.Must(b.t, err)
	rig.Must(b.t, os.WriteFile(filepath.Join(*screenshots, name+".png"), image, 0o644))
}
