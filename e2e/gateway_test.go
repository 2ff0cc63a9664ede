package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

const webForward = "[[forward]]\nproto = 'tcp'\nport = 8080\nto = '192.168.1.2:80'\n"

func TestAGatewayNeedsTwoInterfacesAndTwoRates(t *testing.T) {
	h := newHome(t, bothWays("20mbit")+webForward)
	before := h.setup()
	h.start()
	h.wantSeenAs(serverIP, publicIP)
	h.wantSeenAs("["+serverIP6+"]", homeIP6)
	for _, address := range []string{serverIP, serverIP6} {
		echoThrough(t, h.client, h.server, address, 1<<20)
		wantContains(t, h.client.run("ping -c 1 -s 4000 %s", address), "ttl=63")
	}
	if out := h.client.run("traceroute -n -q 1 -m 4 %s", serverIP); hops(out) != gatewayIP+" "+serverIP || !strings.Contains(out, " 2  "+serverIP) {
		t.Errorf("the gateway is not one hop:\n%s", out)
	}
	if got := h.client.iperf(h.server, serverIP, "-u -b 50M -t 1 -R").goodput(); got > 1.2*20e6 {
		t.Errorf("%.0f bit/s through 20 Mbit/s", got)
	}
	h.client.serve(homeIP+":80", tellEnds)
	wantContains(t, readAll(t, h.server.dial(0, publicIP+":8080")), serverIP+" to "+homeIP)
	wantContains(t, readAll(t, h.client.dial(0, publicIP+":8080")), publicIP+" to "+homeIP)
	if h.server.reaches(homeIP) || h.server.reaches(homeIP6) {
		t.Error("the LAN can be reached from outside")
	}
	if h.router.finish(); strings.Contains(h.router.output(), `"warn"`) {
		t.Error(h.router.output())
	}
	h.wantSetup(before)
}

func (h *home) wantHostReachable(ssh string) {
	t := h.gateway.t
	t.Helper()
	h.server.run("ip neighbour flush all") // so that ARP has to work
	for _, from := range []*host{h.server, h.client} {
		wantEcho(t, from.dial(0, ssh), 1000)
		from.run("ping -c 1 -s 3000 %s", publicIP)
	}
	h.gateway.run("ping -c 1 %s", serverIP)
	echoThrough(t, h.gateway, h.server, serverIP, 1<<20)
}

func TestTheHostsOwnTrafficGoesOnAndSharesNoPort(t *testing.T) {
	h := newHome(t, "")
	older := h.gateway.dial(50000, h.server.serve(serverIP+":7", echo)) // on a port in the NAT's range
	h.start()
	h.wantHostReachable(h.gateway.serve(publicIP+":22", echo))
	wantEcho(t, older, 1000)
	wantEcho(t, h.server.dial(0, h.gateway.serve(publicIP+":50001", echo)), 1000)

	server, hosts, clients := h.server.udp(serverIP+":9"), h.gateway.udp(publicIP+":51820"), h.client.udp(homeIP+":51820")
	var lent string
	for name, socket := range map[string]datagrams{"host": hosts, "client": clients} {
		socket.send(serverIP+":9", nil)
		_, from := server.receive()
		server.send(from, []byte(name))
		if got, _ := socket.receive(); string(got) != name {
			t.Errorf("the %s got the %s's reply", name, got)
		}
		if name == "client" {
			lent = from
		}
	}
	h.gateway.do(func() error {
		if socket, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(lent))); err == nil {
			t.Errorf("the host could bind %s, which the NAT has lent", lent)
			return socket.Close()
		}
		return nil
	})

	must(t, h.router.cmd.Process.Signal(syscall.SIGSTOP))
	wantEcho(t, h.server.dial(0, publicIP+":22"), 1000)
}

func TestTheGatewayFollowsItsWAN(t *testing.T) {
	h := startHome(t, "")
	follows := func(address string) {
		t.Helper()
		h.router.await(`"address":"` + address + `/24"`)
		eventually(t, "the way out", func() bool { return h.client.reaches(serverIP) })
		h.wantSeenAs(serverIP, address)
	}
	h.gateway.run("ip address delete %s/24 dev eth0", publicIP)
	h.router.await("lost its address")
	h.gateway.run("ip address add 198.51.100.7/24 dev eth0")
	follows("198.51.100.7")

	h.gateway.run("ip link delete eth0") // as PPP does
	h.plugWAN("198.51.100.8")
	follows("198.51.100.8")

	h.server.run("ip address add %s/32 dev lo", farIP)
	h.server.run("ip address add 198.51.100.3/24 dev eth0")
	h.gateway.route("default via 198.51.100.3")
	h.gateway.run("ip link set eth0 mtu 1400")
	h.server.run("ip link set eth0 mtu 1400")
	eventually(t, "the new MTU", func() bool {
		ping := h.client.start("ping -c 1 -W 0.2 -M do -s 1472 %s", farIP)
		ping.wait()
		return strings.Contains(ping.output(), "1400")
	})
	echoThrough(t, h.client, h.server, farIP, 1<<20)
}

func TestAConnectionSurvivesItsAddressComingBack(t *testing.T) {
	h := startHome(t, "")
	accepted := make(chan net.Conn)
	conn := h.client.dial(0, h.server.serve(serverIP+":0", func(c net.Conn) { accepted <- c; echo(c) }))
	remote := <-accepted
	h.gateway.run("ip address delete %s/24 dev eth0", publicIP)
	h.router.await("lost its address")

	// The server's data comes before the router has heard of the address.
	must(t, h.router.cmd.Process.Signal(syscall.SIGSTOP))
	h.gateway.run("ip address add %s/24 dev eth0", publicIP)
	_, err := remote.Write([]byte{1})
	must(t, err)
	must(t, h.router.cmd.Process.Signal(syscall.SIGCONT))
	_, err = conn.Read(make([]byte, 1))
	must(t, err)
	wantEcho(t, conn, 1000)
}

func TestAfterACrashNothingLeaksAndTheNextStartTakesOver(t *testing.T) {
	_, settings := stateIn(t, "1h")
	h := newHome(t, settings)
	before, ssh := h.setup(), h.gateway.serve(publicIP+":22", echo)
	h.start()
	running := h.gateway.run("ip rule")
	wantContains(t, h.gateway.start("%s down -c %s", binary, h.config).failure(), "stop it first")
	h.router.stop(os.Kill)

	h.wantHostReachable(ssh)
	wan, lan := h.server.sniff("eth0"), h.client.sniff("eth0")
	for from, targets := range map[*host][]string{h.client: {serverIP, serverIP6}, h.server: {homeIP, homeIP6}} {
		for _, target := range targets {
			from.reaches(target)
		}
	}
	isPing := func(head []byte) bool {
		return head[0] == 0x45 && head[9] == 1 && head[20] == 8 || head[0]>>4 == 6 && head[6] == 58 && head[40] == 128
	}
	if out, in := tally(wan, isPing)[true], tally(lan, isPing)[true]; out+in > 0 {
		t.Errorf("%d packets got out and %d got in", out, in)
	}

	h.start()
	h.wantSeenAs(serverIP, publicIP)
	if again := h.gateway.run("ip rule"); len(again) != len(running) {
		t.Errorf("the rules were:\n%sand are:\n%s", running, again)
	}
	h.router.finish()
	wantContains(t, h.gateway.run("ip rule"), "blackhole")
	wantContains(t, h.gateway.run("%s down -c %s", binary, h.config), "restored")
	h.wantSetup(before)

	h.start()
	h.router.stop(os.Kill)
	h.gateway.run("%s down -c %s", binary, h.config)
	h.wantSetup(before)
}

func TestADownloadSurvivesARestart(t *testing.T) {
	for name, signal := range map[string]os.Signal{"stop": syscall.SIGTERM, "crash": os.Kill} {
		t.Run(name, func(t *testing.T) {
			path, settings := stateIn(t, map[string]string{"stop": "1h", "crash": "50ms"}[name])
			h := startHome(t, bothWays("20mbit")+settings)
			conn := h.client.dial(4000, h.server.serve(serverIP+":0", echo)) // a port that cannot be preserved
			done := make(chan struct{})
			go func() {
				defer close(done)
				wantEcho(t, conn, 3<<20)
			}()
			eventually(t, "the download", func() bool {
				saved, _ := os.ReadFile(path) // a failure shows as a wait without end
				return h.router.status().Download.Classes[5].SentBytes > 100_000 && (name == "stop" || strings.Contains(string(saved), ":4000"))
			})
			h.router.stop(signal)
			wire := h.gateway.sniff("eth0")
			eventually(t, "a segment while no router runs", func() bool { return tally(wire, func(head []byte) byte { return head[9] })[6] > 0 })
			h.start()
			wantContains(t, h.router.output(), `"restored"`)
			<-done
		})
	}
}

func TestADamagedStateFileIsSetAside(t *testing.T) {
	path, settings := stateIn(t, "1h")
	must(t, os.WriteFile(path, []byte("precious"), 0o600))
	l := newLab(t, settings)
	l.client.run("ping -c 1 %s", serverIP)
	wantContains(t, l.router.output(), "damaged")
	if aside, _ := filepath.Glob(path + ".damaged-*"); len(aside) != 1 {
		t.Errorf("set aside: %v", aside)
	}
}

func TestReloadLosesNoConnectionAndABadFileChangesNothing(t *testing.T) {
	h := startHome(t, bothWays("2mbit")+webForward)
	h.client.serve(homeIP+":80", echo)
	conns := []net.Conn{h.client.dial(0, h.server.serve(serverIP+":0", echo)), h.server.dial(0, publicIP+":8080")}

	h.router.rewrite(homeSides + "[link]\nrate = '50mbit'\ndelay = '15ms'\n[class.ef]\nqueue = 'red'\n[[rule]]\nproto = 'icmp'\ndscp = 'EF'\n" + strings.Replace(webForward, "8080", "8081", 1))
	wantContains(t, h.router.ask("reload").succeed(), "reloaded")
	for _, conn := range append(conns, h.server.dial(0, publicIP+":8081")) {
		wantEcho(t, conn, 10_000)
	}
	if _, err := h.server.tryDial(0, publicIP+":8080", 300*time.Millisecond); err == nil {
		t.Error("the removed forward takes new connections")
	}
	times, up := h.client.ping("-c 1 "+serverIP), h.router.status().Upload
	if times[0] < 30*time.Millisecond || up.LimitBits != 50e6 || up.Classes[0].Queue != "red" || up.Classes[0].SentPackets != 1 {
		t.Errorf("a ping takes %v through %+v", times, up)
	}

	for text, why := range map[string]string{homeSides + "[link]\nraet = '1mbit'": `did you mean "rate"`, strings.Replace(homeSides, "eth1", "eth2", 1): "needs a restart"} {
		h.router.rewrite(text)
		wantContains(t, h.router.ask("reload").failure(), why)
	}
	if got := h.router.status().Upload.LimitBits; got != 50e6 {
		t.Errorf("the rate is %v after bad files", got)
	}
	h.router.rewrite(homeSides + bothWays("7mbit"))
	must(t, h.router.cmd.Process.Signal(syscall.SIGHUP))
	eventually(t, "the new rate", func() bool { return h.router.status().Upload.LimitBits == 7e6 })
	wantEcho(t, conns[0], 10_000)
}

func TestObstaclesAreHandledOrNamed(t *testing.T) {
	t.Run("a firewall", func(t *testing.T) {
		h := newHome(t, "")
		h.gateway.run("iptables -P FORWARD DROP")
		h.start()
		_, advice, _ := strings.Cut(h.router.output(), "`")
		advice, _, _ = strings.Cut(advice, "`")
		for command := range strings.SplitSeq(advice, ";") {
			h.gateway.run("%s", command)
		}
		h.wantSeenAs(serverIP, publicIP)
		h.router.finish()
		if h.start(); strings.Contains(h.router.output(), "firewall") {
			t.Error("warned although the advice was followed")
		}
	})
	t.Run("a read-only /proc/sys", func(t *testing.T) {
		h := newHome(t, "")
		before := h.setup()
		h.router = awaitRouter(startPrepared(t, "mount --bind -o ro /proc/sys /proc/sys", fmt.Sprintf("nsenter --net=/run/netns/%s %s run -c %s", h.gateway.name, binary, h.config)), h.config)
		wantContains(t, h.router.output(), "--sysctl net.ipv4.ip_local_port_range", "--sysctl net.ipv6.conf.all.forwarding=1")
		h.wantSeenAs(serverIP, publicIP)
		h.router.finish()
		h.wantSetup(before)
	})
	t.Run("no such interface", func(t *testing.T) {
		h := newHome(t, "")
		before := h.setup()
		for text, want := range map[string]string{
			strings.Replace(homeSides, "eth0", "eth9", 1):      "there is no interface eth9; there are lo, ",
			homeSides + "[control]\nhttp = '192.168.1.9:9810'": "no interface here has that address",
		} {
			wantContains(t, h.gateway.start("%s run -c %s", binary, writeConfig(t, text)).failure(), want)
			h.wantSetup(before)
		}
	})
}

func TestOnlyOneSideNeedsToBeReal(t *testing.T) {
	h, guest := newHome(t, ""), newHost(t)
	h.config = writeConfig(t, homeSides+secondLAN(guest))
	h.start()
	echoThrough(t, guest, h.server, serverIP, 1<<20)
	wantContains(t, guest.run("ping -c 1 %s", homeIP), "ttl=63")
}

func TestADHCPClientGetsALeaseAndReachesAServerByName(t *testing.T) {
	h := startExampleHome(t, "100mbit", "")
	const dnsmasq = "dnsmasq --keep-in-foreground --pid-file= --user=root --group= --no-resolv --no-hosts"
	h.server.start(dnsmasq+" --conf-file=/dev/null --host-record=server.test,%s", serverIP)
	h.gateway.start(dnsmasq+" --conf-file=../deploy/dnsmasq.conf --leasefile-ro --no-ping --server=%s", serverIP)
	h.server.awaitListener("u", 53)
	h.gateway.awaitListener("u", 67)
	h.server.serveHTTP(serverIP+":80", "welcome")

	dir := t.TempDir()
	must(t, os.WriteFile(dir+"/script", []byte(`#!/bin/sh
		[ "$1" = bound ] || exit 0
		ip address add "$ip/$mask" dev "$interface" && ip route add default via "$router" && echo "nameserver $dns" > `+dir+"/resolv.conf\n"), 0o755))
	h.client.run("ip -4 address flush dev eth0")
	h.client.run("udhcpc --interface eth0 --foreground --quit --now --script %s/script", dir)
	curl := startPrepared(t, "mount --bind "+dir+"/resolv.conf /etc/resolv.conf", "ip netns exec "+h.client.name+" curl -4 -sS --noproxy '*' http://server.test/")
	wantContains(t, curl.succeed(), "welcome")
}
