package config

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"qrouter/packet"
)

func TestARateCanBeLiftedAndSetBackWhateverDependsOnIt(t *testing.T) {
	for settings, wantWarning := range map[string]string{
		"download.count_drops = true":                                  ":4: download.count_drops has no effect while the rate is unshaped",
		"download.min_rate = '1mbit';auto_rate.reflectors = '1.2.3.4'": "download.min_rate has no effect",
		"link.overhead = 18":                                           "link.overhead has no effect",
		"link.framing = 'atm'":                                         "link.framing has no effect",
		"link.ack_filter = true":                                       "link.ack_filter has no effect",
		"link.buffer = '300ms'":                                        "link.buffer has no effect",
		"download.buffer = '20s'":                                      "download.buffer has no effect",
		"share = [{lan = '10.0.0.2', weight = 2}]":                     "share[1].weight has no effect",
		"class.af1.window = '2s'":                                      "class.af1.window",
		"download.class.be = {min = '5ms', max = '30p'}":               "thresholds are out of order",
		"class.ef.limit = '20s'":                                       "class.ef.limit",
	} {
		file, err := parseGateway("link.rate = '4mbit';" + settings)
		if err != nil || len(file.Warnings) > 0 {
			t.Fatalf("%s: %v, %+v", settings, err, file)
		}
		var set Overrides
		change := func(keys Keys) *Spec {
			t.Helper()
			set, _ = set.With(Change{Set: keys}, "", time.Time{})
			spec, err := file.With(0, set)
			if err != nil {
				t.Fatalf("%s: %v: %v", settings, keys, err)
			}
			return spec
		}
		change(Keys{"download.rate": "unshaped"})
		lifted := change(Keys{"upload.rate": "unshaped"})
		if lifted.Router.Pipelines[packet.Download].Shaper.Shaped() || len(lifted.Warnings) != 1 || !strings.Contains(lifted.Warnings[0], wantWarning) {
			t.Errorf("%s: shaper %+v, warnings %q", settings, lifted.Router.Pipelines[packet.Download].Shaper, lifted.Warnings)
		}
		back := change(Keys{"link.rate": "4mbit"})
		if !reflect.DeepEqual(back.Router, file.Router) || !reflect.DeepEqual(back.AutoRate, file.AutoRate) || len(back.Warnings) > 0 {
			t.Errorf("%s: with the rate set back, it differs from the file; warnings %q", settings, back.Warnings)
		}
	}
}

func TestTheOnlyRateCanBeLiftedUnderKeysForBothDirections(t *testing.T) {
	for _, settings := range []string{"link.ack_filter = true", "link.buffer = '300ms'", "class.af1.window = '2s'"} {
		file, err := parseGateway("upload.rate = '4mbit';" + settings)
		if err != nil {
			t.Fatal(err)
		}
		set, _ := Overrides{}.With(Change{Set: Keys{"upload.rate": "unshaped"}}, "", time.Time{})
		lifted, err := file.With(0, set)
		if err != nil || len(lifted.Warnings) != 1 {
			t.Errorf("%s: %v, %+v", settings, err, lifted)
		}
	}
}

func TestLiftingARateExcusesNoNewMistake(t *testing.T) {
	file, err := parseGateway("link.rate = '4mbit';class.af1.window = '2s'")
	if err != nil {
		t.Fatal(err)
	}
	for key, value := range (Keys{"download.count_drops": "true", "class.be.limt": "5p", "class.be.limit": "long"}) {
		set, _ := Overrides{}.With(Change{Set: Keys{"link.rate": "unshaped", key: value}}, "", time.Time{})
		_, err := file.With(0, set)
		if err == nil || !strings.HasPrefix(err.Error(), key) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%s: %v", key, err)
		}
	}
}
