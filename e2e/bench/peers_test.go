package bench

import (
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/target"
	"qrouter/qdisc"
)

const peerRounds = 5

// wantRatio compares qrouter, from TUN to TUN, with a peer.
func (s *scores) wantRatio(b *testing.B, measure, peer string, want target.Target) {
	b.Helper()
	want.Check(b, s.ratio(measure, "tun", peer), asUnit(measure)+"-x-"+peer)
}

// pinger returns a function that times one datagram and its echo.
func (p path) pinger() func() time.Duration {
	client := p.client.UDP("0.0.0.0:0")
	server := p.server.UDP(p.address + ":0")
	go func() {
		buf := make([]byte, 64)
		for n, from, err := server.ReadFromUDPAddrPort(buf); err == nil; n, from, err = server.ReadFromUDPAddrPort(buf) {
			_, _ = server.WriteToUDPAddrPort(buf[:n], from) // a failure shows at the client
		}
	}()
	to := server.LocalAddr().String()
	buf := make([]byte, 64)
	return func() time.Duration {
		began := time.Now()
		client.Send(to, buf)
		_, err := client.Read(buf)
		rig.Must(client.T, err)
		return time.Since(began)
	}
}

// addIdleRTTs alternates between the paths for each datagram, so that each finds its forwarder idle.
// The order changes, since one path leaves the caches warmer for the next than another.
func (s *scores) addIdleRTTs(paths []path) {
	pingers := make([]func() time.Duration, len(paths))
	times := make([][]time.Duration, len(paths))
	for i, p := range paths {
		pingers[i] = p.pinger()
	}
	for range 201 {
		for _, i := range rand.Perm(len(paths)) {
			time.Sleep(2 * time.Millisecond)
			times[i] = append(times[i], pingers[i]())
		}
	}
	for i, p := range paths {
		s.add("RTT µs", p, 1000*milliseconds(rig.Median(times[i])))
	}
}

// connectionRate opens one connection after another, and waits for the server to close it.
func (p path) connectionRate() (perSecond float64) {
	const count = 300
	address := p.server.Serve(p.address+":0", func(net.Conn) {})
	p.client.Do(func() error {
		began := time.Now()
		for range count {
			conn, err := net.DialTimeout("tcp", address, rig.Timeout)
			if err != nil {
				return err
			}
			_ = conn.SetDeadline(time.Now().Add(time.Second))
			_, _ = conn.Read(make([]byte, 1))
			_ = conn.Close()
		}
		perSecond = count / time.Since(began).Seconds()
		return nil
	})
	return perSecond
}

func BenchmarkBesidePeers(b *testing.B) {
	machine := rig.NewSite(b, false)
	paths := []path{current().tunPath(b, 0), current().gatewayPath(b, 0), relayPath(b), kernelPath(b, 0), slirpPath(machine), pastaPath(machine, 1500), pastaPath(machine, 65520)}
	var s scores
	for _, p := range paths {
		if p.forwarder != nil {
			s.add("idle MB", p, p.forwarder.ProcValue("status", "VmRSS:")/1024)
		}
	}
	for range peerRounds {
		s.addIdleRTTs(paths)
		for _, p := range paths {
			s.add("k connections/s", p, p.connectionRate()/1000)
		}
		for _, streams := range []int{1, 32} {
			for _, d := range directions {
				for _, p := range paths {
					before := machineBusy(b)
					sum := p.iperf(fmt.Sprintf("-C cubic -t 1 -P %d %s", streams, d.option)).Client.IperfReport().End.Received
					s.add(fmt.Sprintf("%s %d Gbit/s", d.name, streams), p, sum.BitsPerSecond/1e9)
					if streams == 1 {
						s.add(d.name+" CPU ms/Gbit", p, milliseconds(machineBusy(b)-before)/(8*sum.Bytes/1e9))
					}
				}
			}
		}
		for _, p := range paths {
			const payload = 64
			sum := p.iperf(fmt.Sprint("-u -b 0 -t 1 -l ", payload)).Client.IperfReport().End.Received
			s.add("UDP kpps", p, sum.BitsPerSecond/8/payload/1000)
		}
	}
	for _, p := range paths {
		if p.forwarder != nil {
			s.add("peak MB", p, p.forwarder.ProcValue("status", "VmHWM:")/1024)
		}
	}
	s.print(paths)

	// A ratio of two medians varies by a fifth.
	ratio := func(least float64) target.Target { return target.AtLeast(least).Noise(least / 5) }
	for _, d := range directions {
		one, many := d.name+" 1 Gbit/s", d.name+" 32 Gbit/s"
		s.wantRatio(b, one, "relay", ratio(0.9))
		for _, measure := range []string{one, many} {
			s.wantRatio(b, measure, "slirp", ratio(5))
			s.wantRatio(b, measure, "pasta-65520", ratio(1))
		}
	}
	s.wantRatio(b, "UDP kpps", "relay", ratio(0.9))
	for _, peer := range []string{"slirp", "pasta-1500", "pasta-65520"} {
		s.wantRatio(b, "UDP kpps", peer, ratio(1))
	}
	added := func(name string) float64 {
		return s.median("RTT µs", name) - s.median("RTT µs", "kernel")
	}
	target.AtMost(1.2).Noise(0.24).Check(b, added("tun")/added("relay"), "added-RTT-x-relay")
}

func BenchmarkShapedBesideHTB(b *testing.B) {
	for _, rate := range []qdisc.Rate{qdisc.Gbit, 2500 * qdisc.Mbit} {
		b.Run(rate.String(), func(b *testing.B) {
			paths := []path{current().tunPath(b, rate), current().gatewayPath(b, rate), kernelPath(b, rate)}
			var s scores
			for range 3 {
				for _, d := range directions {
					for _, p := range paths {
						var before time.Duration
						if p.forwarder != nil {
							before = busy(p.forwarder)
						}
						sum := p.iperf("-C cubic -t 2 " + d.option).Client.IperfReport().End.Received
						s.add(d.name+" %", p, 100*sum.BitsPerSecond/possibleGoodput(rate))
						if p.forwarder != nil {
							s.add(d.name+" cores", p, (busy(p.forwarder)-before).Seconds()/sum.Seconds)
						}
					}
				}
			}
			s.print(paths)
			for _, d := range directions {
				percent := s.median(d.name+" %", "tun")
				target.Between(98, 102).Noise(1).Check(b, percent, "%-"+d.name)
			}
		})
	}
}

func BenchmarkIdleProcessorTime(b *testing.B) {
	p := current().tunPath(b, 20*qdisc.Mbit)
	p.iperf("-t 1").Goodput()
	time.Sleep(3 * time.Second)
	before := busy(p.forwarder)
	time.Sleep(5 * time.Second)
	used := milliseconds(busy(p.forwarder) - before)
	target.AtMost(1).Check(b, used, "ms-in-5s")
}
