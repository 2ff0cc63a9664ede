package config

import (
	"strings"
	"testing"
	"time"
)

func TestSetAndReloadAgreeOnWhatNeedsARestart(t *testing.T) {
	const base = "multicast.enabled = true\nport_mapping.enabled = true\nstate.file = 'state'\n" + twoSides
	running := mustParse(t, base)
	for pair, needsRestart := range map[string]bool{
		"multicast.max_memberships=9": false, "multicast.max_host_groups=9": false, "nat.max_flows=9": false,
		"hosts.lease_file=leases": false, "link.rate=1mbit": false, "forwarding.clamp_mss=false": false,
		"port_mapping.external_address=203.0.113.7": false, "port_mapping.max_lifetime=1h": true,
		"multicast.enabled=false": true, "wan.mtu=1400": true, "wan.address=198.51.100.7/24": true,
		"state.interval=1s": true, "control.socket=socket": true, "port_mapping.pcp=false": true,
	} {
		key, value, _ := strings.Cut(pair, "=")
		edited, err := Build(fileLayer(t, "test.toml", base), Values(Keys{key: value}))
		if err != nil {
			t.Fatal(err)
		}
		if err := NeedsRestart(running, edited); (err != nil) != needsRestart {
			t.Errorf("a reload with %s: %v", pair, err)
		}
		if _, err := (Overrides{}).With(Change{Set: Keys{key: value}}, "", time.Time{}); (err != nil) != needsRestart {
			t.Errorf("set %s: %v", pair, err)
		}
	}
}

func TestAStepThatWouldNeedARestartIsAWarning(t *testing.T) {
	spec := mustParse(t, twoSides+"netns = 'x'\n[nat]\nenabled = false\n[[step]]\nat = '1s'\nroute.a = {to = '10.9.0.0/16', via = 'lan0'}")
	if len(spec.Warnings) != 1 || !strings.Contains(spec.Warnings[0], "step 1 will have no effect") {
		t.Errorf("%q", spec.Warnings)
	}
}
