package config

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"qrouter/packet"
	"qrouter/router"
)

// withRule returns the Spec after `qrouter rule add --name r` with those words.
func withRule(t *testing.T, spec *Spec, words string) *Spec {
	t.Helper()
	keys := Keys{}
	for word := range strings.FieldsSeq(words) {
		key, value, _ := strings.Cut(word, "=")
		keys["rule.r."+key] = value
	}
	set, err := Overrides{}.With(Change{Set: keys}, "", time.Time{})
	if err == nil {
		spec, err = spec.With(0, set)
	}
	if err != nil {
		t.Fatal(err)
	}
	return spec
}

func wantWarning(t *testing.T, about string, warnings []string, want string) {
	t.Helper()
	if len(warnings) != min(len(want), 1) || !strings.Contains(strings.Join(warnings, ""), want) {
		t.Errorf("%s: got %q, want %q", about, warnings, want)
	}
}

func TestALabRuleThatCannotMatchGetsTheFormThatWould(t *testing.T) {
	lab, err := ParseNetworkText("net.toml", `
		router = {dc = {}, isp = {}, home = {behind = "isp"}, plain = {nat.enabled = false}}
		[host]
		a = {behind = "dc", link = {}}
		b.behind = "dc"
		alice = {behind = "home", link = {}}
		carol.behind = "isp"
		dave.behind = "plain"
		server.link = {}`, true)
	if err != nil {
		t.Fatal(err)
	}
	for rule, want := range map[string]string{
		"dc lan=a remote=b":             `does not pass dc; put the rule on a with remote = "b"`,
		"a remote=b":                    "",
		"a remote=B,server":             "",
		"a remote=a":                    `write lan = "a"`,
		"a lan=b":                       `write remote = "b"`,
		"server remote=alice":           `put the rule on home with lan = "alice", or write remote = "isp"`,
		"server remote=dave,b":          `never match b over IPv4`,
		"server remote=10.0.1.0/24":     `write remote = "dc"`,
		"server remote=isp,dave":        "",
		"home lan=server remote=alice":  `write lan = "alice" and remote = "server"`,
		"home lan=alice remote=server":  "",
		"home remote=alice":             `write lan = "alice"`,
		"home lan=home":                 "",
		"home lan=8.8.8.8":              "no LAN here has 8.8.8.8",
		"home remote=carol":             "",
		"isp lan=alice":                 `write lan = "home"`,
		"isp lan=carol remote=home":     "does not pass isp",
		"alice remote=carol,home":       "",
		"dc lan=10.0.1.2 remote=fd71::": "different IP versions",
	} {
		node, words, _ := strings.Cut(rule, " ")
		spec := withRule(t, lab.Find(node).Config, words+" action=drop")
		wantWarning(t, rule, spec.WarningsOn(&spec.Router), want)
	}
}

func TestAFileRuleThatCannotMatchGetsAWarning(t *testing.T) {
	for rules, want := range map[string]string{
		"{lan = '10.0.0.2', remote = '10.0.0.3', loss = '1%'}":                        "c.toml:1: rule[1] can never match: both ends are on one LAN",
		"{remote = '10.0.0.3', loss = '1%'}":                                          "write lan instead of remote",
		"{lan = '8.8.8.8', remote = '10.0.0.3', loss = '1%'}":                         "swap the two",
		"{remote = '127.0.0.1', loss = '1%'}":                                         "exec --loopback",
		"{length = '1-19', loss = '1%'}":                                              "shorter than 20 bytes",
		"{port = 80, lan_port = 81, remote_port = 82, loss = '1%'}":                   "port is neither",
		"{port = 80, lan_port = 81, loss = '1%'}":                                     "",
		"{reorder_early = '25%'}":                                                     "without a rule's delay",
		"{port = 67, loss = '1%'}":                                                    "",
		"{remote = '10.0.0.0/8', loss = '1%'}":                                        "",
		"{port = '1-1024', loss = '1%'}, {remote_port = 53, action = 'drop'}":         "rule[2] can never match: rule[1] before it",
		"{port = 53, loss = '1%', continue = true}, {port = 53, delay = '1ms'}":       "",
		"{port = 53, loss = '1%', direction = 'upload'}, {port = 53, delay = '1ms'}":  "",
		"{remote = '8.8.8.8', action = 'pass'}":                                       "write bypass = true",
		"{remote = '8.8.8.8', action = 'pass'}, {action = 'drop', continue = true}":   "continue has no effect",
		"{remote = '8.8.8.8', action = 'pass'}, {netem = 'delay 1ms 1ms loss 1 ecn'}": "",
	} {
		spec, err := Parse("c.toml", []byte("rule = ["+rules+"]\n"+twoSides))
		if err != nil {
			t.Fatal(err)
		}
		wantWarning(t, rules, spec.WarningsOn(&spec.Router), want)
	}
}

func TestRulesAreCheckedAgainstTheHostsAddresses(t *testing.T) {
	shaper, err := LoadShape("eth0", "", nil)
	if err != nil {
		t.Fatal(err)
	}
	for rule, want := range map[string]string{
		"remote=192.0.2.1": "own address", "lan=192.0.2.9 remote=192.0.2.1": "swap", "lan=192.0.2.9": "",
		"port=67-68": "bypass the router", "group=224.0.0.251": "bypass the router", "port=53,67": "",
	} {
		running := router.Config{Sides: []router.Side{{Kernel: true, Address: netip.MustParsePrefix("192.0.2.1/24")}, {Kernel: true}}, Splice: &router.Splice{}}
		wantWarning(t, rule, withRule(t, shaper, rule+" loss=1%").WarningsOn(&running), want)
	}
}

func TestLocalhostMatchesWhereItCrossesTheLink(t *testing.T) {
	for want, o := range map[string][]ExecOptions{"--loopback": {{}}, "": {{Loopback: true}, {LocalhostAlias: netip.MustParseAddr("10.113.116.144")}}} {
		for _, options := range o {
			spec, err := LoadExec(options)
			if err != nil {
				t.Fatal(err)
			}
			spec = withRule(t, spec, "remote=localhost delay=1ms")
			wantWarning(t, "localhost", spec.WarningsOn(&spec.Router), want)
		}
	}
}

func TestOnlyARuleThatIsAddedWithoutAnActionContinues(t *testing.T) {
	file, err := parseGateway("rule = [{delay = '40ms'}]")
	if err != nil {
		t.Fatal(err)
	}
	for words, want := range map[string]bool{"loss=1%": true, "loss=1% action=pass": false, "loss=1% continue=false": false, "action=drop": false} {
		rules := withRule(t, file, words).Router.Rules
		if rules[0].Continue != want || rules[1].Continue {
			t.Errorf("%s: %+v", words, rules)
		}
	}
}

func TestAShaperRewritesOnlyTheClassesWhoseMarkersAreNamed(t *testing.T) {
	spec, err := LoadShape("eth0", "", Keys{"rate": "10mbit"})
	if err != nil {
		t.Fatal(err)
	}
	set, _ := Overrides{}.With(Change{Set: Keys{"upload.class.af1.markers": "tb"}}, "", time.Time{})
	if spec, err = spec.With(0, set); err != nil {
		t.Fatal(err)
	}
	keep := spec.Router.KeepDSCP
	if keep[packet.Upload].Has(packet.AF1) || !keep[packet.Upload].Has(packet.AF2) || !keep[packet.Download].Has(packet.AF1) {
		t.Errorf("the classes that keep their DSCP are %b", keep)
	}
}

func TestARoutersNameInARuleStandsForTheHostsBehindIt(t *testing.T) {
	lab, err := ParseNetworkText("net.toml", `
		router = {isp = {}, home = {behind = "isp"}, plain = {nat.enabled = false}}
		host = {alice = {behind = "home", link = {}}, dave.behind = "plain", server.link = {}}`, true)
	if err != nil {
		t.Fatal(err)
	}
	const ipv4, ipv6 = 0, 1
	for _, c := range []struct {
		at, rule, host string
		family         int
		want           bool
	}{
		{"server", "remote=plain", "dave", ipv4, true},
		{"server", "remote=isp", "alice", ipv6, true},
		{"server", "remote=isp", "alice", ipv4, false},
		{"server", "remote=isp", "dave", ipv6, false},
		{"isp", "lan=home", "alice", ipv6, true},
		{"home", "lan=home", "alice", ipv4, true},
		{"alice", "remote=home", "alice", ipv6, false},
	} {
		rule := withRule(t, lab.Find(c.at).Config, c.rule+" action=drop").Router.Rules[0]
		host := hostPrefix(lab.Find(c.host).Addresses[c.family].Addr())
		if got := overlapAny(slices.Concat(rule.LAN, rule.Remote), []netip.Prefix{host}); got != c.want {
			t.Errorf("%+v: the rule has %v and %v", c, rule.LAN, rule.Remote)
		}
	}
}

func TestARulesClassInASingleFIFOGetsAWarning(t *testing.T) {
	spec, err := Parse("c.toml", []byte("link.netem = 'delay 1ms'\nrule = [{port = 53, class = 'ef'}]\n"+twoSides))
	if err != nil {
		t.Fatal(err)
	}
	wantWarning(t, "class", spec.Warnings, "single FIFO")
}
