package bench

import (
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/target"
	"qrouter/qdisc"
)

// These give the README's figures: a gateway with two rates, beside HTB with masquerade.

const lineRounds = 5

// disableOffloads makes both ends send packets of one MTU, without GSO.
func (p path) disableOffloads() {
	for _, h := range []*rig.Host{p.client, p.server} {
		h.Run("ethtool -K eth0 tso off gso off tx-udp-segmentation off")
	}
}

// measure adds a transfer's rate, the processors that the machine has used, and those of the router.
func (s *scores) measure(name string, p path, options string) {
	var own time.Duration
	if p.forwarder != nil {
		own = busy(p.forwarder)
	}
	machine := machineBusy(p.client.T)
	sum := p.iperf(options).Client.IperfReport().End.Received
	s.add(name+" Mbit/s", p, sum.BitsPerSecond/1e6)
	s.add(name+" machine cores", p, (machineBusy(p.client.T)-machine).Seconds()/sum.Seconds)
	if p.forwarder != nil {
		s.add(name+" router cores", p, (busy(p.forwarder)-own).Seconds()/sum.Seconds)
	}
}

func (s *scores) ratioToKernel(measure string) float64 {
	return s.median(measure, "gateway") / s.median(measure, "kernel")
}

func BenchmarkLineOfSinglePackets(b *testing.B) {
	paths := []path{gatewayPath(b, qdisc.Gbit), kernelPath(b, qdisc.Gbit)}
	kinds := [][2]string{{"upload", "-C cubic"}, {"download", "-C cubic -R"}, {"download-16", "-C cubic -R -P 16"}, {"udp", "-u -l 1350 -b 1000M -w 4M -R"}}
	var s scores
	for _, p := range paths {
		p.disableOffloads()
	}
	for range lineRounds {
		for _, kind := range kinds {
			for _, p := range paths {
				s.measure(kind[0], p, "-t 2 "+kind[1])
			}
		}
	}
	s.print(paths)
	for _, kind := range kinds {
		target.AtLeast(0.97).Noise(0.03).Check(b, s.ratioToKernel(kind[0]+" Mbit/s"), kind[0]+"-x-HTB")
	}
}

func BenchmarkLineWithOffloads(b *testing.B) {
	for _, rate := range []qdisc.Rate{qdisc.Gbit, 5 * qdisc.Gbit} {
		b.Run(rate.String(), func(b *testing.B) {
			paths := []path{gatewayPath(b, rate), kernelPath(b, rate)}
			var s scores
			for range lineRounds {
				for _, d := range directions {
					for _, p := range paths {
						s.measure(d.name, p, "-C cubic -t 2 "+d.option)
					}
				}
			}
			s.print(paths)
			for _, d := range directions {
				target.Between(98, 102).Noise(1).Check(b, 1e8*s.median(d.name+" Mbit/s", "gateway")/possibleGoodput(rate), "%-"+d.name)
				if rate == qdisc.Gbit {
					target.AtMost(2).Noise(0.4).Check(b, s.ratioToKernel(d.name+" machine cores"), d.name+"-time-x-HTB")
				}
			}
		})
	}
}

func BenchmarkLineOfSmallDatagrams(b *testing.B) {
	paths := []path{gatewayPath(b, 0), kernelPath(b, 0)}
	var s scores
	for range 2 * lineRounds {
		for _, p := range paths {
			s.measure("udp", p, "-u -b 0 -t 1 -l 64")
		}
	}
	s.print(paths)
	target.AtLeast(0.7).Noise(0.14).Check(b, s.ratioToKernel("udp Mbit/s"), "x-kernel")
}
