package config

import (
	"strings"
	"testing"
)

func TestAKeyWithNoEffectGetsAWarning(t *testing.T) {
	const share = "share = [{lan = '10.0.0.2', weight = 2}];"
	const video = "session = 'lecture', layer = 1}];"
	for settings, want := range map[string]string{
		share:                                "",
		share + "class.be.isolate = 'flows'": "c.toml:4: share[1].weight has no effect in upload.class.be:",
		share + "class.be.queue = 'blue'":    "share[1].weight has no effect in upload.class.be:",
		share + "class.ef.isolate = 'flows'": "share[1].weight has no effect in upload.class.ef:",

		"rule = [{" + video: "rule[1].session has no effect",
		"rule = [{" + video + "class.af4.queue = 'layered'":                       "",
		"rule = [{dscp = 'AF41', " + video + "upload.class.af4.queue = 'layered'": "",
		"rule = [{dscp = 'AF31', " + video + "class.af4.queue = 'layered'":        "rule[1].session has no effect",
		"rule = [{match_dscp = 'EF', " + video + "class.af4.queue = 'layered'":    "rule[1].session has no effect",
		"rule = [{class = 'be', target_loss = 0.01}]":                             "rule[1].target_loss has no effect",
		"rule = [{class = 'af4', target_loss = 0.01}]":                            "",
		"class.be.min_weight = 2":                                                 "",
		"class.be.min_weight = 2;scheduler.type = 'wrr'":                          "class.be.min_weight has no effect with the wrr scheduler",
		"class.be.min_weight = 2;scheduler.type = 'priority'":                     "class.be.min_weight has no effect with the priority scheduler",
		"class.be.min_weight = 2;download.scheduler.type = 'wrr'":                 "",
		"upload.class.be.min_weight = 2;upload.scheduler.type = 'wrr'":            "upload.class.be.min_weight has no effect",
		"download = {profile = 'dsl', rate = 'unshaped'}":                         "",
		"link = {delay = '1ms', jitter = '2ms', distribution = 'normal'}":         "link.jitter is more than the delay of 1ms",
		"link.distribution = 'normal'":                                            "link.distribution has no effect without jitter",
		"link.burst_end = '5%'":                                                   "link.burst_end has no effect without burst_start",
		"link.loss_ecn = true":                                                    "link.loss_ecn has no effect without loss",
		"link.reorder_early = '5%'":                                               "link.reorder_early has no effect without a delay",
		"link.netem = 'delay 100 loss 1'":                                         "link.netem has the time 100 without a unit, which is 100µs",
		"link.netem = 'delay 100000 0'":                                           "",
		"link.netem = 'delay 10ms 15ms 25% distribution pareto'":                  "",
		"link.netem = 'loss 10% 25%'":                                             "link.netem turns loss 10% into about 1.7%",
		"link.netem = 'loss 50% 25%'":                                             "",
		"link = {netem = 'delay 5ms', delay = '9ms'}":                             "link.delay overrides what the netem line",
		"link.netem = 'delay 5ms';upload.delay = '9ms'":                           "",
		"upload.netem = 'rate 1mbit'":                                             "upload.netem has a rate, which the key beside it overrides",
		"link.netem = 'delay 5ms';class.be.queue = 'red'":                         "link.netem brings a plain FIFO",
		"link.overhead = 18":                                                      "",
		"download.overhead = 18":                                                  "download.overhead has no effect",
	} {
		spec, err := parseGateway("upload.rate = '4mbit';" + settings)
		if err != nil {
			t.Fatal(err)
		}
		got := strings.Join(spec.Warnings, "\n")
		if len(spec.Warnings) != min(len(want), 1) || !strings.Contains(got, want) {
			t.Errorf("%s: got %q, want %q", settings, got, want)
		}
	}
}
