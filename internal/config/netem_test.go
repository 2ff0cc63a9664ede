package config

import (
	"strings"
	"testing"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

func TestNetemLinesAreReadAsTCReadsThem(t *testing.T) {
	for line, want := range map[string]string{
		"netem delay 100ms":                         "delay 100ms",
		"latency 1.5s 20000 25 distribution NORMAL": "delay 1.5s, jitter 20ms, distribution normal, keep_order false, jitter_correlation 25%",
		"delay 60s 10msec":                          "delay 1m0s, jitter 10ms, keep_order false",
		"loss 1":                                    "loss 1%",
		"drop random 0.5% 25% ecn":                  "loss 0.5% with correlation 25%, loss_ecn true",
		"loss gemodel 1%":                           "burst_start 1%, burst_end 99%, burst_loss 100%",
		"loss gemodel 1% 10% 70% 0.1%":              "loss 0.1%, burst_start 1%, burst_end 10%, burst_loss 70%",
		"loss state 2%":                             "loss_state 2% 98% 0% 100% 0%",
		"loss state 1 30 20 40 0.5":                 "loss_state 1% 30% 20% 40% 0.5%",
		"gap 5 reorder 100% delay 10ms":             "delay 10ms, reorder_early 100%, reorder_gap 5",
		"dup 1% corrupt 0.1% 5%":                    "duplicate 1%, corrupt 0.1% with correlation 5%",
		"rate 1mbps":                                "netem rate 8mbit",
		"rate 64000 -14 48 5":                       "netem rate 64kbit -14 48 5",
		"slot 800us 10ms packets 32 bytes 64k":      "slot 800µs 10ms packets 32 bytes 65536",
		"slot distribution pareto 5ms 1ms":          "slot distribution pareto 5ms 1ms",
	} {
		spec, err := LoadShape("eth0", "", Keys{"netem": line})
		if err != nil {
			t.Errorf("%s: %v", line, err)
			continue
		}
		got := strings.Join(DescribeLine(&spec.Router.Pipelines[packet.Upload].Line), ", ")
		if got != want+", netem limit 1000" || !spec.Router.Pipelines[packet.Download].Line.IsPerfect() {
			t.Errorf("%s: got %q, want %q, and only for what leaves", line, got, want)
		}
	}
}

func TestAWrongNetemLineIsRefusedWithItsCause(t *testing.T) {
	for line, want := range map[string]string{
		"": "is empty",
		"tc qdisc add dev eth0 root netem loss 1": "only what follows",
		"delay":                         "delay: a time is missing",
		"delay 5 ms":                    `"ms" is no option`,
		"delay 2m":                      `"2m" is not a time`,
		"delay 1ms 1ms 1% 1%":           `delay: "1%" is one value too many`,
		"delay 10ms jitter 1ms":         "after the delay",
		"dealy 10ms":                    `did you mean "delay"`,
		"loss 101%":                     "from 0 to 100",
		"loss 1% loss gemodel 1%":       "twice",
		"reorder 25%":                   "needs one",
		"delay 1ms gap 5":               "gap needs reorder",
		"ecn":                           "needs loss",
		"delay 1ms distribution normal": "needs a jitter",
		"delay 1ms 1ms distribution experimental": "tables from files",
		"rate 50%":            "is not a rate",
		"rate 1mbit 0 48 -48": "a cell",
		"limit 0":             "nothing through",
		"slot 10ms 1ms":       "shortest wait first",
	} {
		_, err := LoadExec(ExecOptions{Flags: Keys{"netem": line}})
		if err == nil || !strings.HasPrefix(err.Error(), "--netem: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", line, err, want)
		}
	}
}

func TestKeysAndNetemLinesOverrideEachOtherByLayer(t *testing.T) {
	file, err := parseGateway("link = {rate = '4mbit', burst_start = '1%', duplicate = '2%'}")
	if err != nil {
		t.Fatal(err)
	}
	var set Overrides
	after := func(keys Keys) *qdisc.Config {
		if set, err = set.With(Change{Set: keys}, "", time.Time{}); err != nil {
			t.Fatal(err)
		}
		spec, err := file.With(0, set)
		if err != nil {
			t.Fatal(err)
		}
		return &spec.Router.Pipelines[packet.Upload]
	}
	got := after(Keys{"link.netem": "delay 50ms 5ms loss 3% rate 1mbit limit 70"})
	if got.Shaper.Shaped() || got.Line.Netem.Rate != qdisc.Mbit || got.Line.Burst.Start != 0 || got.Line.Duplicate != 0.02 {
		t.Errorf("the line has to replace the rate and the loss model, and nothing else: %+v", got.Line)
	}
	got = after(Keys{"upload.delay": "20ms", "link.rate": "2mbit"})
	if got.Shaper.Rate != 2*qdisc.Mbit || got.Line.Netem.Rate != 0 || !got.OneClass || got.Line.Delay != 20*time.Millisecond || got.Line.Jitter != 5*time.Millisecond {
		t.Errorf("the keys have to replace the line's delay and rate, and keep its jitter and its FIFO: %+v", got.Line)
	}
}

func FuzzNetem(f *testing.F) {
	f.Add("delay 100ms 20ms 25% distribution normal loss state 1 2 3 4 5 ecn reorder 5% gap 2 rate 1mbit -14 48 5 slot 1ms 2ms bytes 1k seed 7")
	f.Fuzz(func(t *testing.T, line string) {
		_, parseErr := parseNetem(line)
		_, err := LoadExec(ExecOptions{Flags: Keys{"netem": line}})
		if parseErr == nil && err != nil && !strings.Contains(err.Error(), "encoding") {
			t.Errorf("%q is valid, but its keys are not: %v", line, err)
		}
	})
}
