package config

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"qrouter/router"
)

const household = `
lan = [{interface = 'eth1'}, {interface = 'guest0'}]
wan.interface = 'eth0'
device = [{name = "Anna's phone", mac = '02:00:00:00:00:0A'}, {name = 'nas', mac = ['02:00:00:00:00:01', '02:00:00:00:00:02']}]
`

func TestKeysTakeDevicesOrSayWhyNot(t *testing.T) {
	t.Parallel()
	const leases = "hosts.lease_file = 'leases'\n"
	rule := func(keys string) string { return "rule = [{action = 'drop', " + keys + "}]\n" }
	forward := func(to string) string { return "forward = [{proto = 'tcp', port = 80, to = '" + to + "'}]\n" }
	for text, want := range map[string]string{
		rule(`lan = ["ANNA'S PHONE", "guest0", "10.0.0.2"]`):          "[]",
		rule("lan = 'guest0', remote = 'nas'"):                        "[]",
		rule("lan = 'tv'") + leases:                                   "[]",
		rule("lan = 'nass'"):                                          `did you mean "nas"?`,
		rule("lan = 'television'"):                                    "or set hosts.lease_file",
		rule("lan = 'eth0'"):                                          "the WAN's interface",
		rule("lan = '192.168.1.300'") + leases:                        "not an IP address",
		rule("lan = '192.168.1.1O'") + leases:                         "not an IP address",
		rule("lan = '02-00-00-00-00'") + leases:                       "or a MAC address like",
		rule("remote = 'example.com'") + leases:                       "not an IP address",
		rule("time = '9-17'"):                                         "24-hour clock",
		rule("time = '09:00-09:00'"):                                  "ends when it begins",
		rule("days = 'mo'"):                                           `like "mon-fri"`,
		forward("nas:8080"):                                           "[]",
		forward("02:00:00:00:00:09:8080"):                             "[]",
		forward("02:00:00:00:00:09"):                                  "[]",
		forward("guest0"):                                             "a whole LAN",
		forward("tv") + leases:                                        `whichever device calls itself "tv"`,
		leases + "allow = [{proto = 'tcp', port = 22, to = 'tv'}]":    `whichever device calls itself "tv"`,
		leases + "hosts.identify = 'address'\n" + rule("lan = 'nas'"): "leased IPv4 address alone",
		"rule = [{lan = 'nas', action = 'drop'}, {lan = 'nas', port = 22, dscp = 'EF'}]":         "takes all of its packets",
		"rule = [{lan = 'nas', action = 'drop'}, {lan = 'guest0', dscp = 'EF'}, {dscp = 'CS1'}]": "[]",
		"rule = [{lan = 'nas', action = 'drop', days = 'sat'}, {lan = 'nas', dscp = 'EF'}]":      "[]",
	} {
		spec, err := Parse("test.toml", []byte(household+text))
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint(spec.WarningsOn(&spec.Router))
			if _, err := Parse("printed.toml", []byte(spec.TOML())); err != nil {
				t.Errorf("%s: what is printed does not load: %v", text, err)
			}
		}
		if !strings.Contains(got, want) || want == "[]" && got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}

func TestAForwardGoesToTheAddressThatADeviceHasGotLast(t *testing.T) {
	t.Parallel()
	spec, err := Parse("test.toml", []byte(household+"forward = [{proto = 'tcp', port = 80, to = 'nas:8080'}]"))
	if err != nil {
		t.Fatal(err)
	}
	first, second := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
	nas := func(since int64) Assignment { return Assignment{MAC{2, 5: 1}, time.Unix(since, 0)} }
	other := func(since int64) Assignment { return Assignment{MAC{2, 5: 9}, time.Unix(since, 0)} }
	for name, c := range map[string]struct {
		leased, cached Assignments
		want           string
	}{
		"away":                              {},
		"a static address":                  {nil, Assignments{first: nas(1)}, "10.0.0.1:8080"},
		"a new static address":              {nil, Assignments{first: nas(1), second: nas(2)}, "10.0.0.2:8080"},
		"a new lease":                       {Assignments{second: nas(2)}, Assignments{first: nas(1)}, "10.0.0.2:8080"},
		"a second address beside a lease":   {Assignments{first: nas(1)}, Assignments{first: nas(1), second: nas(2)}, "10.0.0.1:8080"},
		"another has taken its address":     {Assignments{first: nas(1)}, Assignments{first: other(2)}, ""},
		"its address is leased to another":  {Assignments{first: other(2)}, Assignments{first: nas(1)}, ""},
		"the former holder is still cached": {Assignments{first: nas(2)}, Assignments{first: other(1)}, "10.0.0.1:8080"},
	} {
		got := ""
		for _, forward := range Derive(spec, Facts{Leased: c.leased, Neighbours: c.cached}).NAT.Forwards {
			got += forward.To.String()
		}
		if got != c.want {
			t.Errorf("%s: forwarded to %q, want %q", name, got, c.want)
		}
	}
}

func TestSchedulesHoldByTheDayOnWhichTheyBegin(t *testing.T) {
	t.Parallel()
	for keys, times := range map[string]map[string]bool{
		"time = '21:00-07:00', days = 'sun-thu'": {
			"Thu 20:59": false, "Thu 21:00": true, "Fri 06:59": true, "Fri 07:00": false, "Fri 21:00": false, "Sun 06:00": false, "Sun 23:59": true, "Mon 00:00": true,
		},
		"time = ['8:00-12:00', '22:00-24:00']": {"Mon 08:00": true, "Mon 12:00": false, "Sat 23:59": true, "Sun 00:00": false},
		"days = ['Friday-mon', 'wed']":         {"Thu 23:59": false, "Fri 00:00": true, "Sun 12:00": true, "Tue 00:00": false, "Wed 09:00": true},
	} {
		spec, err := Parse("test.toml", fmt.Appendf(nil, "%srule = [{action = 'drop', %s}]\nshare = [{lan = 'nas', upload = '1mbit', %[2]s}]", household, keys))
		if err != nil {
			t.Fatal(err)
		}
		for when, want := range times {
			now := time.Date(2027, 1, 1, 0, 0, 0, 0, time.FixedZone("", -5*3600))
			for now.Format("Mon 15:04") != when {
				now = now.Add(time.Minute)
			}
			cfg := Derive(spec, Facts{Now: now})
			if cfg.Rules[0].Inactive == want || (len(cfg.Ceilings) == 1) != want {
				t.Errorf("%s on %s: want %v, got inactive %v and %d limits", keys, when, want, cfg.Rules[0].Inactive, len(cfg.Ceilings))
			}
		}
	}
}

func TestAGatewayWarnsOfWhatItsHostMakesIneffective(t *testing.T) {
	t.Parallel()
	spec, err := Parse("test.toml", []byte(household+"nat.ports = '1024-65535'\nforward = [{proto = ['tcp', 'udp'], port = 80, to = '10.9.9.9'}, {proto = 'tcp', port = 81, to = '10.0.1.2'}]"))
	if err != nil {
		t.Fatal(err)
	}
	if warnings := spec.WarningsOn(&spec.Router); len(warnings) > 0 {
		t.Errorf("before the host is known: %v", warnings)
	}
	spec = spec.AttachedBy(Routes)
	running := spec.Router
	running.Sides = []router.Side{{}, {Address: netip.MustParsePrefix("10.0.0.1/24")}, {Address: netip.MustParsePrefix("10.0.1.1/24")}}
	warnings := spec.WarningsOn(&running)
	if len(warnings) != 2 || !strings.Contains(warnings[0], "nat.ports is 49152-65534") || !strings.Contains(warnings[1], "10.9.9.9 is on no LAN") {
		t.Errorf("%q", warnings)
	}
}
