package e2e

import (
	"strings"
	"testing"

	"qrouter/e2e/rig"
)

// followAdvice runs each command between backticks on a line of the text that has the topic.
func followAdvice(h *rig.Home, text, topic string) {
	for line := range strings.Lines(text) {
		parts := strings.Split(line, "`")
		if len(parts) == 3 && strings.Contains(line, topic) {
			rig.Start(h.Gateway.T, "ip", "netns", "exec", h.Gateway.Name, "sh", "-ec", parts[1]).Succeed()
		}
	}
}

// Each verdict is checked against what the kernel does with real packets.
func TestDoctorPredictsTheFirewallsVerdictAndItsFixWorks(t *testing.T) {
	t.Parallel()
	nft := func(rules string) func(*rig.Host) {
		return func(h *rig.Host) {
			h.Nft("table inet t {\n" + strings.Replace(rules, "FORWARD", "chain fw { type filter hook forward priority 0;", 1) + "\n}")
		}
	}
	iptables := func(program string, rules ...string) func(*rig.Host) {
		return func(h *rig.Host) {
			for _, rule := range rules {
				h.Run("%s %s", program, rule)
			}
		}
	}
	docker := []string{"-P FORWARD DROP", "-N DOCKER-USER", "-A DOCKER-USER -j RETURN", "-A FORWARD -j DOCKER-USER",
		"-A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT", "-A FORWARD -i docker0 ! -o docker0 -j ACCEPT"}
	outOnly := append(docker[:len(docker):len(docker)], "-I DOCKER-USER -i eth1 -o eth+ -m comment --comment out -j ACCEPT")
	open := append(outOnly[:len(outOnly):len(outOnly)], "-I DOCKER-USER -m state --state ESTABLISHED -j ACCEPT")
	for name, test := range map[string]struct {
		load  func(*rig.Host)
		drops bool
	}{
		"Docker":             {iptables("iptables", docker...), true},
		"Docker, no replies": {iptables("iptables", outOnly...), true},
		"Docker, opened":     {iptables("iptables", open...), false},
		"legacy":             {iptables("iptables-legacy", docker...), true},
		"legacy, no replies": {iptables("iptables-legacy", outOnly...), true},
		"legacy, opened":     {iptables("iptables-legacy", open...), false},
		"legacy, IPv6":       {iptables("ip6tables-legacy", "-A FORWARD ! -i eth7 -j REJECT"), true},
		"Docker, Tailscale and Podman": {iptables("iptables", append([]string{"-A FORWARD -i tailscale0 -j MARK --set-xmark 0x40000/0xff0000",
			"-A FORWARD -m mark --mark 0x40000/0xff0000 -j ACCEPT", "-A FORWARD -s 10.88.0.0/16 -j ACCEPT"}, docker...)...), true},
		"by a mark":             {nft("FORWARD policy drop; iifname { eth0, eth1 } meta mark set 7; meta mark 7 accept; }"), false},
		"one host is barred":    {iptables("iptables", "-A FORWARD -s 192.168.1.52 -j DROP"), false},
		"only IPv4":             {nft("FORWARD policy drop; meta nfproto ipv4 accept; }"), true},
		"by subnet":             {nft("FORWARD policy drop; ct state { established, related } accept; ip saddr 192.168.1.0/24 accept; ip6 saddr fd00::/64 accept; }"), false},
		"zones":                 {nft("chain lan { oifname { eth0, ppp0 } accept; }\nFORWARD ct state vmap { established : accept, invalid : drop }; iifname vmap { eth1 : jump lan }; reject; }"), false},
		"zones without the LAN": {nft("chain lan { oifname { eth5, ppp0 } accept; }\nFORWARD ct state established accept; iif eth1 counter jump lan; limit rate 1/second log; reject; }"), true},
	} {
		t.Run(name, func(t *testing.T) {
			h := rig.Wire.NewHome(t, "")
			test.load(h.Gateway)
			doctor := h.Gateway.Start("%s doctor -c %s", rig.Binary, h.Config)
			said := doctor.Wait() == 1 && strings.Contains(doctor.Output(), "firewall drops")
			if said != test.drops {
				t.Error(doctor.Output())
			}
			h.Start()
			passes := func() bool { return h.Client.Reaches(rig.ServerIP) && h.Client.Reaches(rig.ServerIP6) }
			if test.drops && passes() {
				t.Fatal("the firewall drops nothing")
			}
			followAdvice(h, doctor.Output(), "fix:")
			rig.Eventually(t, "pings to pass", passes)
			h.Gateway.Run("%s doctor -c %s", rig.Binary, h.Config)
		})
	}
}

func TestARunningGatewayWarnsOfWhatGoesWrongLater(t *testing.T) {
	t.Parallel()
	rig.EachAttachMode(t, func(t *testing.T, mode rig.AttachMode) {
		h := mode.StartHome(t, webForward)
		h.Gateway.Run("iptables -P FORWARD DROP") // Docker has started
		h.Router.Await("firewall drops")
		rig.Eventually(t, "the finding", func() bool { return len(h.Router.Status().Findings) > 0 })
		followAdvice(h, h.Router.Ask("status").Succeed(), "problem:")
		h.Router.Await("in order again")
		h.WantSeenAs(rig.ServerIP, rig.PublicIP)
		h.Client.Serve(rig.HomeIP+":80", rig.Echo)
		rig.WantEcho(t, h.Server.Dial(0, rig.PublicIP+":8080"), 1000)

		h.Gateway.Sysctl("net.ipv4.conf.eth1.forwarding", "0")
		h.Router.Await("turned forwarding off for eth1")
		h.Gateway.Run("ip route delete default")
		h.Router.Await("no default route")
	})
}

func TestDoctorNamesWhatAHostLacks(t *testing.T) {
	t.Parallel()
	h := rig.Wire.NewHome(t, "")
	before := h.Setup()
	rig.WantContains(t, h.Gateway.Run("%s doctor -c %s", rig.Binary, h.Config), "capabilities", "kernel", "wire", "forwarding", "default route", "firewall")
	rig.WantContains(t, h.Gateway.Run("env -C / %s doctor", rig.Binary), "default route leads out of eth0", "eth1 has 192.168.1.1/24")
	h.WantSetup(before)

	doctor := " " + rig.Binary + " doctor -c " + h.Config
	enter := "nsenter --net=/run/netns/" + h.Gateway.Name
	for _, test := range []struct{ preparation, wrapper, want string }{
		{"true", "setpriv --bounding-set -all", "--cap-add NET_ADMIN"},
		{"true", "setpriv --bounding-set -all,+net_admin", "CAP_BPF"},
		{rig.WithoutTUN, "", "modprobe tun"},
		{"mount --bind -o ro /proc/sys /proc/sys", "", "net.ipv6.conf.all.forwarding=1"},
		{enter + " ip route delete default", "", "ip route add default"},
		{enter + " ip -4 address flush dev eth1", "", "eth1 has no IPv4 address"},
		{enter + " ip link delete eth0", "", "there is no interface eth0"},
	} {
		p := rig.StartPrepared(t, test.preparation, enter+" "+test.wrapper+doctor)
		p.Failure()
		rig.WantContains(t, p.Output(), "PROBLEM", test.want)
	}
}

func TestDoctorFindsWhatIsLeftOfTheKernelsNAT(t *testing.T) {
	t.Parallel()
	h := rig.Wire.NewHome(t, webForward)
	h.Gateway.Run("iptables -t nat -A POSTROUTING -s 172.17.0.0/16 ! -o docker0 -j MASQUERADE")
	h.Gateway.Run("%s doctor -c %s", rig.Binary, h.Config)
	h.Masquerade()
	h.Gateway.Nft("table ip old { chain fw { type filter hook forward priority 0; policy drop; ct state established accept; ct status dnat accept; iifname eth1 accept; }; }")
	h.Start()
	rig.WantContains(t, h.Gateway.Start("%s doctor -c %s", rig.Binary, h.Config).Finished(), "masquerades IPv4 traffic from eth1", "drops the forward of tcp 8080")
	h.WantSeenAs(rig.ServerIP, rig.PublicIP)
}
