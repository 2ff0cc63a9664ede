//go:build guest

package guest

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/target"
)

// The emulated processor allows no faster line.
const up, down = "2mbit", "8mbit"

// line is a home whose delay lies beyond the WAN, as a real one's does.
func line(b *testing.B, shaper string) *rig.Home {
	h := rig.NewHome(b, fmt.Sprintf("[upload]\nrate = %q\n[download]\nrate = %q\n", up, down))
	h.Client.Run("ip address add %s/24 dev eth0", rig.NeighbourIP)
	redirect := func(host *rig.Host, qdisc string) {
		host.Run("ip link add in0 up type ifb")
		host.Run("tc qdisc add dev in0 root %s", qdisc)
		host.Run("tc qdisc add dev eth0 ingress")
		host.Run("tc filter add dev eth0 ingress matchall action mirred egress redirect dev in0")
	}
	redirect(h.Server, "netem delay 20ms limit 10000")
	if shaper == "qrouter" {
		h.Start()
		return h
	}
	h.Masquerade()
	h.Gateway.Run("tc qdisc add dev eth0 root cake bandwidth %s nat dual-srchost", up)
	redirect(h.Gateway, "cake bandwidth "+down+" nat ingress dual-dsthost")
	return h
}

// figures has the values of each round, by name.
type figures map[string][]float64

func (f figures) add(name string, value float64) { f[name] = append(f[name], value) }

func (f figures) measure(h *rig.Home) {
	const options, pings = "-C cubic -O 3 -t 20 ", 300
	ms := func(d time.Duration) float64 { return d.Seconds() * 1000 }
	idle := rig.Median(h.Client.Ping("-i 0.05 -c 20 " + rig.ServerIP))
	upload := h.Client.Iperf(h.Server, rig.ServerIP, options+"-P 4")
	download := h.Client.Iperf(h.Server, rig.ServerIP, options+"-P 4 -R")
	time.Sleep(3 * time.Second) // slow start
	times := h.Client.Ping(fmt.Sprintf("-i 0.05 -c %d %s", pings, rig.ServerIP))
	f.add("ms-added", ms(rig.Median(times)-idle))
	f.add("ms-added-p99", ms(times[len(times)*99/100]-idle))
	f.add("pings-lost", float64(pings-len(times)))
	f.add("Mbit/s-up", upload.Goodput()/1e6)
	f.add("Mbit/s-down", download.Goodput()/1e6)
	for name, direction := range map[string]string{"%-share-up": "", "%-share-down": "-R"} {
		one := h.Client.Iperf(h.Server, rig.ServerIP, options+direction+" -B "+rig.HomeIP)
		eight := h.Client.Iperf(h.Server, rig.ServerIP, options+direction+" -P 8 -B "+rig.NeighbourIP)
		share := 100 * one.Goodput() / (one.Goodput() + eight.Goodput())
		f.add(name, share)
		f.add("lesser-"+name, min(share, 100-share))
	}
}

func BenchmarkBesideCAKE(b *testing.B) {
	ours, cakes := figures{}, figures{}
	withUs, withCAKE := line(b, "qrouter"), line(b, "cake")
	for range 3 {
		ours.measure(withUs)
		cakes.measure(withCAKE)
	}
	for _, name := range slices.Sorted(maps.Keys(ours)) {
		fmt.Printf("%s: qrouter %.2f, CAKE %.2f\n", name, ours[name], cakes[name])
	}
	for _, name := range []string{"Mbit/s-up", "Mbit/s-down", "lesser-%-share-up", "lesser-%-share-down"} {
		target.AtLeast(1).Noise(0.03).Check(b, rig.Median(ours[name])/rig.Median(cakes[name]), "x-CAKE-"+name)
	}
	target.AtMost(1).Noise(0.5).Check(b, rig.Median(ours["ms-added"])-rig.Median(cakes["ms-added"]), "ms-beyond-CAKE")
}
