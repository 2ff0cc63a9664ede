package bench

import (
	"flag"
	"iter"
	"slices"
	"testing"
	"time"

	"qrouter/internal/fortests/target"
)

var givenRounds = flag.Int("rounds", 0, "compare with the release over this many rounds; more of them show a smaller difference")

// inTurns yields each item once a round. The order is reversed each time, so that none gains from its place.
func inTurns[T any](rounds int, items []T) iter.Seq2[int, T] {
	if *givenRounds > 0 {
		rounds = *givenRounds
	}
	return func(yield func(int, T) bool) {
		order := slices.Clone(items)
		for round := range rounds {
			for _, item := range order {
				if !yield(round, item) {
					return
				}
			}
			slices.Reverse(order)
		}
	}
}

// The measures of a transfer.
const (
	delivered    = "Mbit/s"
	machineCores = "machine cores"
	routerCores  = "router cores"
	// Builds are compared by this, since one that delivers more may use more cores.
	machineCost = "CPU ms/Gbit"
)

// measureTransfers runs iperf3 with those options on each path in turn, and prints the medians.
func measureTransfers(b *testing.B, rounds int, options string, paths ...path) *scores {
	var s scores
	for _, p := range inTurns(rounds, paths) {
		s.addTransfer(p, options)
	}
	s.print(paths)
	b.ReportMetric(0, "ns/op")
	for _, measure := range []string{delivered, machineCores, routerCores} {
		b.ReportMetric(s.median(measure, paths[0].name), asUnit(measure))
	}
	return &s
}

func (s *scores) addTransfer(p path, options string) {
	var own time.Duration
	if p.forwarder != nil {
		own = busy(p.forwarder)
	}
	before := machineBusy(p.client.T)
	sum := p.iperf(options).Client.IperfReport().End.Received
	machine := machineBusy(p.client.T) - before
	s.add(delivered, p, sum.BitsPerSecond/1e6)
	s.add(machineCores, p, machine.Seconds()/sum.Seconds)
	if p.forwarder != nil {
		s.add(routerCores, p, (busy(p.forwarder)-own).Seconds()/sum.Seconds)
	}
	s.add(machineCost, p, milliseconds(machine)/(sum.BitsPerSecond*sum.Seconds/1e9))
}

func (s *scores) rateBesideRelease(name string) target.Comparison {
	return s.besideRelease(delivered, name, target.Higher)
}

func (s *scores) costBesideRelease(name string) target.Comparison {
	return s.besideRelease(machineCost, name, target.Lower)
}
