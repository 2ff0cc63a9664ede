package bench

import (
	"fmt"
	"testing"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/target"
	"qrouter/qdisc"
)

// These give the README's figures: a gateway with two rates, beside the last release and HTB with masquerade.

// Where a known miss leaves the release as the only check, more rounds narrow its margin.
const lineRounds, knownMissRounds = target.MinRounds, 8

func linePaths(b *testing.B, rate qdisc.Rate) []path {
	return []path{current().gatewayPath(b, rate), released().gatewayPath(b, rate), kernelPath(b, rate)}
}

// withoutOffloads makes both ends send packets of one MTU, without GSO.
func withoutOffloads(paths []path) []path {
	for _, p := range paths {
		for _, h := range []*rig.Host{p.client, p.server} {
			h.Run("ethtool -K eth0 tso off gso off tx-udp-segmentation off")
		}
	}
	return paths
}

func (s *scores) ratioToKernel(measure string) float64 { return s.ratio(measure, "gateway", "kernel") }

func (s *scores) checkBesideRelease(b *testing.B) {
	s.rateBesideRelease("gateway").Check(b)
	s.costBesideRelease("gateway").Check(b)
}

func BenchmarkLineOfSinglePackets(b *testing.B) {
	for _, kind := range []struct{ name, options string }{
		{"upload", "-C cubic"}, {"download", "-C cubic -R"}, {"download-16", "-C cubic -R -P 16"},
	} {
		b.Run("1gbit-"+kind.name, func(b *testing.B) {
			s := measureTransfers(b, lineRounds, "-t 2 "+kind.options, withoutOffloads(linePaths(b, qdisc.Gbit))...)
			target.AtLeast(0.97).Noise(0.03).Check(b, s.ratioToKernel(delivered), "x-HTB")
			s.checkBesideRelease(b)
		})
	}
	b.Run("1gbit-udp", func(b *testing.B) {
		s := measureTransfers(b, lineRounds, "-t 2 -u -l 1350 -b 1000M -w 4M -R", withoutOffloads(linePaths(b, qdisc.Gbit))...)
		target.AtLeast(0.97).Noise(0.03).Check(b, s.ratioToKernel(delivered), "x-HTB")
		accepting(acceptedUDPRate, s.rateBesideRelease("gateway")).Check(b)
		accepting(acceptedUDPCost, s.costBesideRelease("gateway")).Check(b)
	})
	const rate = 2500 * qdisc.Mbit
	b.Run("2500mbit-download-16", func(b *testing.B) {
		s := measureTransfers(b, lineRounds, "-t 2 -C cubic -R -P 16", withoutOffloads(linePaths(b, rate))...)
		target.AtLeast(0.95).Check(b, s.ratioToKernel(delivered), "x-HTB")
		s.checkBesideRelease(b)
	})
	// Each datagram has a system call of its own, as with a QUIC server that does not use GSO.
	b.Run("2500mbit-udp-16", func(b *testing.B) {
		const flows, payload, headers = 16, 1350, 28
		options := fmt.Sprintf("-t 2 -u -R -w 4M -P %d -l %d -b %d", flows, payload, int64(rate)/flows*payload/(payload+headers))
		s := measureTransfers(b, knownMissRounds, options, withoutOffloads(linePaths(b, rate))...)
		b.ReportMetric(s.ratioToKernel(delivered), "x-HTB")
		s.checkBesideRelease(b)
	})
}

func BenchmarkLineWithOffloads(b *testing.B) {
	wantRate := func(b *testing.B, s *scores, rate qdisc.Rate) {
		target.Between(98, 102).Noise(1).Check(b, 1e8*s.median(delivered, "gateway")/possibleGoodput(rate), "%-of-possible")
		s.rateBesideRelease("gateway").Check(b)
	}
	for _, d := range directions {
		options := "-C cubic -t 2 " + d.option
		b.Run("1gbit-"+d.name, func(b *testing.B) {
			s := measureTransfers(b, knownMissRounds, options, linePaths(b, qdisc.Gbit)...)
			wantRate(b, s, qdisc.Gbit)
			target.AtMost(2).Noise(0.4).Check(b, s.ratioToKernel(machineCores), "cores-x-HTB")
			s.costBesideRelease("gateway").Check(b)
		})
		b.Run("5gbit-"+d.name, func(b *testing.B) {
			s := measureTransfers(b, lineRounds, options, linePaths(b, 5*qdisc.Gbit)...)
			wantRate(b, s, 5*qdisc.Gbit)
			s.costBesideRelease("gateway").Check(b)
		})
	}
}

func BenchmarkLineOfSmallDatagrams(b *testing.B) {
	s := measureTransfers(b, 10, "-u -b 0 -t 1 -l 64", linePaths(b, 0)...)
	target.AtLeast(0.7).Noise(0.14).Check(b, s.ratioToKernel(delivered), "x-kernel")
	s.checkBesideRelease(b)
}

// The relay has TUN devices at both ends, so qrouter is measured between those too.
func BenchmarkUnshaped32Streams(b *testing.B) {
	for _, d := range directions {
		b.Run(d.name, func(b *testing.B) {
			paths := append(linePaths(b, 0), current().tunPath(b, 0), released().tunPath(b, 0), relayPath(b))
			s := measureTransfers(b, knownMissRounds, "-C cubic -t 1 -P 32 "+d.option, paths...)
			for _, name := range []string{"gateway", "tun"} {
				target.AtLeast(0.95).CheckKnownMiss(b, s.ratio(delivered, name, "relay"), name+"-x-relay", s.rateBesideRelease(name))
			}
		})
	}
}
