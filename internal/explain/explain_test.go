package explain

import (
	"strings"
	"testing"

	"qrouter/internal/config"
)

func TestExplain(t *testing.T) {
	const rest = `
		upload.rate = "20mbit"
		forward = [{proto = "tcp", port = 8080, to = "10.0.0.2:80"}]
		rule = [{port = 5060, dscp = "EF"}, {lan_port = 80, dscp = "AF21"}, {port = 873, class = "af1"}]`
	const devices = `lan = [{tun = "lan0", address = "10.0.0.1/24"}, {tun = "lan1", address = "10.0.1.1/24"}]
		wan = {tun = "wan0", address = "198.51.100.1/24"}`
	const interfaces = `lan = [{interface = "eth1"}]
		wan = {interface = "eth0"}`
	for _, c := range []struct{ sides, packet, want string }{
		{devices, "udp 10.0.0.2:1 203.0.113.9:5060", "lan0 → wan0, upload|becomes 198.51.100.1|rule      1: port|class     ef|markers   none|queue     fifo: limit|20mbit, fuzzy"},
		{devices, "tcp 10.0.0.2:80 203.0.113.9", "rule      2:|af2|uftcm, afm: contract|rio: min"},
		{devices, "icmp 10.0.0.2 203.0.113.9", `none matches|class     be|mfred|isolate = "hosts"`},
		{devices, "tcp 10.0.0.2 203.0.113.9:873 CS1", "class     af1, with DSCP CS1 and weight 4\nmarkers|" + `user_contract = "auto"`},
		{devices, "udp 10.0.0.2 203.0.113.9 EF", "class     ef|at most 55% of the link"},
		{devices, "tcp 203.0.113.9:1 198.51.100.1:8080", "forwarded to 10.0.0.2:80|af2|unshaped"},
		{devices, "tcp 203.0.113.9:1 198.51.100.1:81", "only as a reply"},
		{devices, "tcp 10.0.1.2:1 198.51.100.1:8080", "hairpinned"},
		{devices, "tcp 10.0.1.2:1 10.0.0.2:80", "lan1 → lan0, between LANs"},
		{devices, "udp 10.0.0.2 224.0.0.1", "no_route"},
		{devices, "udp 10.0.0.2 239.1.1.1", "no_route"},
		{devices + "\nmulticast.enabled = true", "udp 10.0.0.2 239.1.1.1:5060", "lan0 → wan0, upload|class     ef"},
		{interfaces, "udp 203.0.113.9 239.1.1.1:5060", "that have joined, download|class     ef"},
		{interfaces, "udp 192.168.1.7:1 203.0.113.9:5060", "192.168.1.7 is on eth1|eth1 → eth0|the address of eth0|class     ef"},
		{interfaces, "tcp 203.0.113.9:1 192.0.2.7:8080", "192.0.2.7 is the address of eth0|forwarded to 10.0.0.2:80"},
	} {
		cfg, err := config.Parse("test", []byte(c.sides+rest))
		if err != nil {
			t.Fatal(err)
		}
		words := strings.Fields(c.packet + " 0")
		p, err := ParsePacket(words[0], words[1], words[2], words[3], 100)
		if err != nil {
			t.Fatal(err)
		}
		for want := range strings.SplitSeq(c.want, "|") {
			if got := Explain(cfg, p); !strings.Contains(got, want) {
				t.Errorf("%s: no %q in:\n%s", c.packet, want, got)
			}
		}
	}
}

func TestABadPacketIsRefusedByName(t *testing.T) {
	for want, c := range map[string]struct {
		dst    string
		length int
	}{"nowhere": {"nowhere", 100}, "IP versions": {"fd00::2", 100}, "length of -1": {"203.0.113.9", -1}} {
		if _, err := ParsePacket("udp", "10.0.0.2", c.dst, "0", c.length); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v", c, err)
		}
	}
}
