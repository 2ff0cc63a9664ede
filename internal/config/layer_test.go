package config

import (
	"fmt"
	"strings"
	"testing"

	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/queue"
)

func fileLayer(t *testing.T, name, text string) Layer {
	t.Helper()
	l, err := parseFile(name, []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func TestALaterLayerWinsEvenWithAMoreGeneralKey(t *testing.T) {
	file := fileLayer(t, "a.toml", twoSides+"[upload]\nrate = '1mbit'\nloss = '1%'\nclass.ef.limit = '5p'\n[[rule]]\ndscp = 1")
	cfg, err := Build(file, Values(Keys{"link.rate": "2mbit", "class.ef.limit": "7p", "class.af1.markers": "[]"}), Tables("rule", Keys{"dscp": "2"}))
	if err != nil {
		t.Fatal(err)
	}
	up, rules := cfg.Router.Pipelines[packet.Upload], cfg.Router.Rules
	if up.Shaper.Rate != 2*qdisc.Mbit || up.Line.Loss != 0.01 || up.Classes[packet.EF].Queue.(queue.FIFO).Limit.Packets != 7 ||
		up.Classes[packet.AF1].Markers != nil || len(rules) != 2 || rules[0].DSCP != 2 || rules[1].DSCP != 1 {
		t.Errorf("it comes to:\n%s", cfg.TOML())
	}
	if alone, err := Build(file); err != nil || alone.Router.Pipelines[packet.Upload].Shaper.Rate != qdisc.Mbit {
		t.Errorf("the file's layer has changed (%v)", err)
	}
}

func TestErrorsNameTheirLayer(t *testing.T) {
	_, err := Build(fileLayer(t, "a.toml", twoSides+"[[rule]]\ndscp = 99"), fileLayer(t, "b.toml", "rule = [\n{dscp = 1},\n{dscp = 1, prot = 6},\n]"),
		LinkFlags(Keys{"delay": "soon"}), Values(Keys{"nat.max_flow": "1"}))
	for _, want := range []string{"a.toml:8: rule[1].dscp: ", "b.toml:3: rule[2].prot: unknown", `--delay: "soon"`, "built-in config: nat.max_flow: unknown"} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("no %q in:\n%v", want, err)
		}
	}
}

// Allocations stand in for the time, which depends on the machine.
func TestFindingATypoIsLinearInTheLengthOfTheFile(t *testing.T) {
	for name, rule := range map[string]string{"tables": "[[rule]]\ndscp = 1\n", "one array": "{dscp = 1},\n{dscp = 2},\n"} {
		work := func(lines int) float64 {
			text, want := twoSides+strings.Repeat(rule, lines/2)+"prot = 6", fmt.Sprintf(":%d: rule[", 7+lines)
			if name == "one array" {
				text, want = "rule = [\n"+strings.Repeat(rule, lines/2)+"{dscp = 1, prot = 6}]\n"+twoSides, fmt.Sprintf(":%d: rule[", 2+lines)
			}
			return testing.AllocsPerRun(1, func() {
				if _, err := Parse("long.toml", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
					t.Errorf("%s: no %q in %v", name, want, err)
				}
			})
		}
		if short, long := work(4000), work(40_000); long > 11*short {
			t.Errorf("%s: ten times the lines take %.0f times the work", name, long/short)
		}
	}
}
