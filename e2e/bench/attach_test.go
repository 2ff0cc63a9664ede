package bench

import (
	"slices"
	"testing"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/target"
)

// BenchmarkTCAgainstRoutes is unshaped.
func BenchmarkTCAgainstRoutes(b *testing.B) {
	var paths []path
	for _, mode := range []rig.AttachMode{rig.Wire, rig.Routes} {
		h := mode.StartHome(b, "")
		paths = append(paths, path{string(mode), h.Client, h.Server, rig.ServerIP, h.Router.Process})
	}
	var s scores
	for range 3 * peerRounds {
		slices.Reverse(paths)
		for _, d := range directions {
			for streams, option := range map[string]string{"": "", " 32 streams": " -P 32"} {
				for _, p := range paths {
					s.add(d.name+streams, p, p.iperf("-C cubic -t 1 "+d.option+option).Goodput()/1e9)
				}
			}
		}
		for _, p := range paths {
			s.add("connections a second", p, p.connectionRate())
		}
	}
	s.print(paths)
	for _, measure := range s.measures {
		// Round by round, since the machine's speed drifts by more than the two differ.
		ratios := slices.Clone(s.samples[[2]string{measure, "wire"}])
		for i, routes := range s.samples[[2]string{measure, "routes"}] {
			ratios[i] /= routes
		}
		target.AtLeast(1).Noise(0.1).Check(b, rig.Median(ratios), asUnit(measure)+"-x-routes")
	}
}
