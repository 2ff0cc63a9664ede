package config

import (
	"strings"
	"testing"
)

func TestAHintIsRightOrThereIsNone(t *testing.T) {
	for settings, meant := range map[string]string{
		"[link]\nprofile = '4g'":         "lte",
		"[link]\nprofile = '5g'":         "",
		"[link]\nprofile = 'wifi'":       "",
		"[link]\nframing = 'vdsl'":       "ptm",
		"[link]\nframing = 'ADSL'":       "atm",
		"[link]\nframing = 'pppoe'":      "",
		"mpu = 68":                       "",
		"[link]\nlatency = '1ms'":        "delay",
		"[link]\nmax_rate = '1mbit'":     "",
		"[link]\nburst = 1":              "",
		"[link]\nack-filter = true":      "ack_filter",
		"[link]\nRate = '1mbit'":         "rate",
		"[class.be]\nqueue = 'cake'":     "",
		"[class.be]\nqueue = 'pie'":      "",
		"[class.be]\nqueue = 'fq-codel'": "fq_codel",
		"[[rule]]\nprot = 6\ndscp = 0":   "proto",
		"[[rule]]\naction = 'deny'":      "drop",
		"[nat]\ntimeout = '1s'":          "",
		"[firewall]\nx = 1":              "",
	} {
		_, err := Parse("test.toml", []byte(twoSides+settings))
		if err == nil {
			t.Fatalf("%q is accepted", settings)
		}
		_, hint, _ := strings.Cut(err.Error(), `did you mean "`)
		if hint, _, _ = strings.Cut(hint, `"`); hint != meant {
			t.Errorf("%q: %v; want the hint %q", settings, err, meant)
		}
	}
}
