package config

import (
	"strings"
	"testing"
	"time"

	"qrouter/classify"
	"qrouter/internal/printable"
	"qrouter/packet"
)

const threeSteps = twoSides + `[link]
rate = "1mbit"
[scenario]
repeat = "10s"
[[step]]
at = "1s"
upload.rate = "2mbit"
rule.dns = {port = [53, 853], action = "drop"}
[[step]]
at = "2s"
link.rate = "3mbit"
link.down = true
[[step]]
at = "3s"
unset = ["link", "rule.dns"]
`

func TestStepsAddUpAndWhatIsSetWins(t *testing.T) {
	file := mustParse(t, threeSteps)
	set, err := Overrides{}.With(Change{Set: Keys{"download.rate": "9mbit", "rule.a.action": "reject"}}, "", time.Time{})
	if err != nil {
		t.Fatal(err)
	}
	for _, file := range []*Spec{file, mustParse(t, file.TOML())} {
		for steps, want := range []struct {
			up    string
			down  bool
			rules int
		}{{"1mbit", false, 1}, {"2mbit", false, 2}, {"3mbit", true, 2}, {"2mbit", false, 1}} {
			cfg, err := file.With(steps, set)
			if err != nil {
				t.Fatal(err)
			}
			r := cfg.Router
			if r.Pipelines[packet.Upload].Shaper.Rate.String() != want.up || r.Pipelines[packet.Download].Shaper.Rate.String() != "9mbit" || r.Down[packet.Upload] != want.down || len(r.Rules) != want.rules || r.Rules[0].Action != classify.Reject {
				t.Errorf("after %d steps:\n%s", steps, cfg.TOML())
			}
		}
	}
}

func TestAScenariosPosition(t *testing.T) {
	s := mustParse(t, threeSteps).Scenario
	for seconds, want := range map[int][2]int{0: {0, 1}, 1: {1, 2}, 3: {3, 10}, 10: {0, 11}, 22: {2, 23}} {
		if steps, next := s.Position(time.Duration(seconds) * time.Second); steps != want[0] || next != time.Duration(want[1])*time.Second {
			t.Errorf("at %d s: %d steps, and the next at %v", seconds, steps, next)
		}
	}
}

func TestABadStepIsFoundAtTheStartWithItsLine(t *testing.T) {
	for change, want := range map[[2]string]string{
		{`link.rate = "3mbit"`, `link.rate = "3"`}:       "test.toml:17: step[2].link.rate: ",
		{`link.down = true`, `link.dwon = true`}:         `test.toml:18: step[2].link.dwon: unknown key: did you mean "down"?`,
		{`action = "drop"`, `action = "stop"`}:           "test.toml:14: step[1].rule.dns.action: ",
		{`link.down = true`, `wan.mtu = 1400`}:           "wan.mtu: a change to it needs a restart",
		{`at = "3s"`, `at = "1.5s"`}:                     "put the steps in order",
		{`repeat = "10s"`, `repeat = "3s"`}:              "after the last step's",
		{`"link", "rule.dns"`, `"rule.ntp"`}:             "rule.ntp is not set",
		{`unset = ["link", "rule.dns"]`, ``}:             "does nothing",
		{`action = "drop"`, `action = "drop", loss = 0`}: "has no effect",
	} {
		if _, err := Parse("test.toml", []byte(strings.Replace(threeSteps, change[0], change[1], 1))); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", change[1], err, want)
		}
	}
}

func TestNamesWithControlCharactersAreRefusedAndValuesQuoted(t *testing.T) {
	for _, name := range []string{"a\nb", "a\x1b[2J", "\u202e", "\x9b"} {
		_, err := Overrides{}.With(Change{Set: Keys{"rule." + name + ".action": "drop"}}, "", time.Time{})
		if err == nil || !printable.Is(err.Error()) {
			t.Errorf("%q: %q", name, err)
		}
	}
	if got := (Keys{"rule.a.session": "x\x1b[2J\ny"}).Pairs(); got[0] != `rule.a.session="x\x1b[2J\ny"` {
		t.Errorf("%q", got)
	}
	if _, err := Parse("test.toml", []byte(twoSides+`"a\u001b" = 1`)); err == nil || !printable.Is(err.Error()) {
		t.Errorf("%q", err)
	}
}
