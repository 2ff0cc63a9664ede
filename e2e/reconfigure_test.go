package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/qdisc"
)

func runCommand(r rig.RouterProcess, words string) string {
	r.T.Helper()
	return r.Ask(strings.Fields(words)...).Succeed()
}

func TestSetOverridesTheFileUntilARestart(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, rig.BothWays("10mbit"))
	wantRates := func(up, down qdisc.Rate) {
		t.Helper()
		s := l.Router.Status()
		if s.Upload.LimitBits != up || s.Download.LimitBits != down {
			t.Errorf("the rates are %v and %v, with %v set", s.Upload.LimitBits, s.Download.LimitBits, s.Set)
		}
	}
	runCommand(l.Router, "set link.delay=30ms upload.rate=5mbit")
	took := l.Client.PingOnce(rig.ServerIP)
	if took < 60*time.Millisecond {
		t.Errorf("a ping takes %v", took)
	}
	for words, why := range map[string]string{
		"upload.rate=1mbit link.delay=soon": `link.delay: "soon" is not a time`, "link.dealy=1ms": `did you mean "delay"`,
		"link.jitter=1s": "more than the delay", "wan.mtu=1400": "needs a restart", "rule.action=drop": "rule.NAME.action",
		"rule.x.port=80": "rule.x.dscp: is missing", "--unset link.loss": "is not set", "link.delay 5ms": "KEY=VALUE",
	} {
		rig.WantContains(t, l.Router.Ask(strings.Fields("set "+words)...).Failure(), why)
	}
	l.Router.Rewrite(rig.LabConfig(l.Client, l.Server, rig.BothWays("20mbit")))
	runCommand(l.Router, "reload")
	wantRates(5e6, 20e6)
	rig.WantContains(t, runCommand(l.Router, "set"), "link.delay=30ms\nupload.rate=5mbit\n")
	runCommand(l.Router, "set link.rate=7mbit")
	wantRates(7e6, 7e6)
	runCommand(l.Router, "set --unset link forward.web.proto=tcp forward.web.port=8080 forward.web.to="+rig.ClientIP+":80")
	wantRates(5e6, 20e6)
	l.Client.Serve(":80", rig.Echo)
	rig.WantEcho(t, l.Server.Dial(0, rig.PublicIP+":8080"), 1000)

	l.Router.Finish()
	waiting := l.Router.Ask("status", "--wait")
	rig.WantContains(t, l.Router.Ask("status", "--wait=50ms").Failure(), "not ready after 50ms")
	l.Router = rig.StartRouter(t, l.Router.Config)
	waiting.Succeed()
	wantRates(20e6, 20e6)
}

func TestADirectionThatIsDownDropsAllAndAConnectionSurvives(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, "")
	conn := l.Client.Dial(0, l.Server.Serve(rig.ServerIP+":0", rig.Echo))
	server := l.Server.UDP(rig.ServerIP + ":9")
	runCommand(l.Router, "set download.down=true")
	l.Client.UDP(rig.ClientIP+":0").Send(rig.ServerIP+":9", nil)
	server.Receive()
	if l.Client.Reaches(rig.ServerIP) || l.Client.Reaches(rig.ServerIP6) {
		t.Error("a ping was answered")
	}
	s := l.Router.Status()
	wantCountersBalance(t, s)
	if s.Drops["link_down"] != 2 || !s.Download.Down || s.Upload.Down {
		t.Errorf("%+v", s)
	}
	runCommand(l.Router, "set --reset")
	rig.WantEcho(t, conn, 10_000)
}

func TestStepsComeInOrderAndRepeat(t *testing.T) {
	t.Parallel()
	l := rig.NewLab(t, "[scenario]\nrepeat = '600ms'\n[[step]]\nat = 0\nlink.rate = '1mbit'\n[[step]]\nat = '200ms'\nrule.x = {proto = 'icmp', action = 'drop'}\n[[step]]\nat = '400ms'\nunset = 'rule.x'")
	rig.Eventually(t, "a ping that is dropped", func() bool { return !l.Client.Reaches(rig.ServerIP) })
	rig.Eventually(t, "one that is not", func() bool { return l.Client.Reaches(rig.ServerIP) })
	rig.Eventually(t, "each step in a later round", func() bool {
		var numbers []int
		for _, step := range l.Router.Status().Steps {
			numbers = append(numbers, step.Number)
		}
		return strings.Contains(fmt.Sprint(numbers), " 1 2 3")
	})
	rig.WantContains(t, l.Router.Output(), `"step":2,"at":"200ms"`, "rule.x.action=drop")
}

// topology is a client, a server and the router between them.
type topology struct {
	client, server *rig.Host
	router         rig.RouterProcess
}

func onEachTopology(t *testing.T, test func(*testing.T, topology)) {
	t.Run("tun", func(t *testing.T) {
		l := rig.NewLab(t, "")
		test(t, topology{l.Client, l.Server, l.Router})
	})
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		h := mode.StartHome(t, "")
		test(t, topology{h.Client, h.Server, h.Router})
	})
	t.Run("the host itself in tc mode", func(t *testing.T) {
		h := rig.Wire.StartHome(t, "")
		test(t, topology{h.Gateway, h.Server, h.Router})
	})
}

func wantReset(t *testing.T, who string, conn net.Conn) {
	t.Helper()
	rig.Must(t, conn.SetDeadline(time.Now().Add(rig.Timeout/4)))
	if _, err := io.Copy(io.Discard, conn); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("%s: %v", who, err)
	}
}

// connect opens a TCP connection, and returns both ends.
func (s topology) connect(t *testing.T, address string) (client, server net.Conn) {
	accepted := make(chan net.Conn)
	client = s.client.Dial(0, s.server.Serve(address, func(c net.Conn) {
		accepted <- c
		<-t.Context().Done()
	}))
	return client, <-accepted
}

var serverAddresses = []string{rig.ServerIP, "[" + rig.ServerIP6 + "]"}

func TestRejectRefusesNewAndEstablishedFlows(t *testing.T) {
	t.Parallel()
	onEachTopology(t, func(t *testing.T, s topology) {
		for _, address := range serverAddresses {
			client, server := s.connect(t, address+":80")
			name := strings.TrimSpace(runCommand(s.router, "rule add remote_port=80 action=reject"))
			wantDialError(t, s.client, address+":80", syscall.ECONNREFUSED)
			for who, conn := range map[string]net.Conn{"the client": client, "the server": server} {
				_, err := conn.Write([]byte{1})
				rig.Must(t, err)
				wantReset(t, who, conn)
			}
			var udp net.Conn
			s.server.UDP(address + ":80")
			s.client.Do(func() (err error) {
				udp, err = net.Dial("udp", address+":80")
				return err
			})
			_, _ = udp.Write(nil) // a failure shows below
			rig.Must(t, udp.SetDeadline(time.Now().Add(rig.Timeout/4)))
			if _, err := udp.Read(make([]byte, 1)); !errors.Is(errors.Join(err, udp.Close()), syscall.ECONNREFUSED) {
				t.Errorf("UDP: %v", err)
			}
			runCommand(s.router, "rule remove "+name)
			s.client.Dial(0, address+":80")
		}
		wantCountersBalance(t, s.router.Status())
	})
}

func TestResetReachesBothEndsThoughTheLinkIsDown(t *testing.T) {
	t.Parallel()
	onEachTopology(t, func(t *testing.T, s topology) {
		spared, _ := s.connect(t, rig.ServerIP+":81")
		var ends []net.Conn
		for _, address := range serverAddresses {
			client, server := s.connect(t, address+":80")
			ends = append(ends, client, server)
		}
		// The first two have data on its way, of which the other end knows nothing.
		runCommand(s.router, "set link.down=true")
		for _, conn := range ends[:2] {
			_, err := conn.Write(make([]byte, 5000))
			rig.Must(t, err)
		}
		rig.WantContains(t, runCommand(s.router, "flows --reset --port 80"), "2 flows")
		for i, conn := range ends {
			wantReset(t, fmt.Sprint("end ", i), conn)
		}
		runCommand(s.router, "set --reset")
		if _, err := spared.Write([]byte{1}); err != nil {
			t.Error(err)
		}
		wantCountersBalance(t, s.router.Status())
	})
}

func TestResetReachesAFlowThatHasBeenIdleSinceARestart(t *testing.T) {
	t.Parallel()
	_, state := rig.StateIn(t, "1h")
	h := rig.StartHome(t, state)
	client, server := topology{h.Client, h.Server, h.Router}.connect(t, rig.ServerIP+":80")
	h.Router.Finish()
	h.Start()
	runCommand(h.Router, "flows --reset")
	wantReset(t, "the client", client)
	wantReset(t, "the server", server)
}

func TestReconfiguringOverHTTPNeedsTheToken(t *testing.T) {
	t.Parallel()
	const token = "0123456789abcdef"
	for settings, refusal := range map[string]string{"": "404 405", "token = '" + token + "'": "401"} {
		h := rig.StartHome(t, "[control]\nhttp = '"+rig.GatewayIP+":9810'\n"+settings)
		ask := func(token, method, path, body string) string {
			return rig.Start(t, "ip", "netns", "exec", h.Client.Name, "curl", "-sS", "--noproxy", "*", "-w", "%{http_code}",
				"-H", "Authorization: Bearer "+token, "-X", method, "-d", body, rig.GatewayIP+":9810"+path).Succeed()
		}
		for _, request := range []string{"POST /set", "POST /rules", "DELETE /rules/1", "POST /flows/reset", "POST /reload", "POST /capture", "GET /flows"} {
			for _, wrong := range []string{"", token + "0"} {
				method, path, _ := strings.Cut(request, " ")
				got := ask(wrong, method, path, `{"set": {"link.down": true}}`)
				if !strings.Contains(refusal, got[len(got)-3:]) {
					t.Errorf("%s with %q: %s", request, wrong, got)
				}
			}
		}
		h.Client.Run("ping -c 1 %s", rig.ServerIP)
		if settings == "" {
			continue
		}
		for _, c := range [][4]string{
			{"POST", "/set", `{"set": {"link.loss": "5%", "link.seed": 7}}`, `"link.seed":"7"`},
			{"POST", "/rules", `{"rule": {"port": [53, "80-90"], "action": "drop"}}`, `"rule":"1"`},
			{"DELETE", "/rules/1", "", `{"set":{"link.loss":"5%","link.seed":"7"}}`},
			{"POST", "/flows/forget?proto=icmp", "", `{"flows":1}`},
			{"POST", "/flows/reset?prot=udp", "", "not a filter"},
			{"POST", "/set", `{"link.down": true}`, "unknown field"},
			{"POST", "/set", `{"set": {"link": {"down": true}}}`, "dotted key"},
			{"POST", "/set", `{"set": {"link.trace": "../x"}}`, "below the config's directory"},
			{"POST", "/set", `{"reset": true}`, `{"set":{}}`},
		} {
			rig.WantContains(t, ask(token, c[0], c[1], c[2]), c[3])
		}
	}
}

func TestTheDashboardReconfiguresWithTheTokenAndMarksSteps(t *testing.T) {
	t.Parallel()
	const token = "0123456789abcdef"
	h := rig.StartHome(t, "[control]\nhttp = '127.0.0.1:9810'\ntoken = '"+token+"'\n[scenario]\nrepeat = '2s'\n[[step]]\nat = '1s'\ndownload.delay = '1ms'")
	page := browse(h.Gateway, "http://127.0.0.1:9810/#tab=pipeline")
	await := func(expression, want string) {
		t.Helper()
		rig.Eventually(t, expression+" to have "+want, func() bool { return strings.Contains(page.evaluate(expression), want) })
	}
	const form = "document.querySelector('#controls')"
	enter := func(name, text string) {
		page.evaluate(form + "." + name + ".focus()")
		page.evaluate(form + "." + name + ".select()")
		page.call("Input.insertText", fmt.Sprintf(`{"text": %q}`, text))
	}
	await("!"+form+".hidden && "+form+".querySelector('fieldset').disabled", "true")
	enter("token", "wrong")
	page.evaluate(form + ".cut.click()")
	await(form+".querySelector('output').textContent", "missing or wrong")

	enter("token", token)
	enter("rate", "quick")
	page.evaluate(form + ".querySelector('button').click()")
	await(form+".querySelector('output').textContent", "upload.rate")
	enter("rate", "3mbit")
	enter("delay", "7ms")
	enter("loss", "1%")
	page.evaluate(form + ".querySelector('button').click()")
	page.evaluate(form + ".cut.click()")
	await(form+".cut.textContent", "restore upload")
	await("document.querySelector('#changes').textContent", "upload.rate=3mbit")
	got := h.Router.Status().Set.Pairs()
	want := []string{"upload.delay=7ms", "upload.down=true", "upload.loss=1%", "upload.rate=3mbit"}
	if !slices.Equal(got, want) {
		t.Errorf("the page has set %v", got)
	}
	page.evaluate(form + ".revert.click()")
	await(form+".cut.textContent", "cut upload")
	await("[...document.querySelectorAll('path.step title')].map((title) => title.textContent)", "step 1: download.delay=1ms")
}
