package bench

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"qrouter/e2e/rig"
	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
	"qrouter/internal/fortests/target"
)

// BenchmarkSet times the whole command, and the request that it makes once its process has started.
func BenchmarkSet(b *testing.B) {
	for name, router := range map[string]rig.RouterProcess{"tun": rig.NewLab(b, rig.BothWays("20mbit")).Router, "gateway": rig.StartHome(b, rig.BothWays("20mbit")).Router} {
		client, err := control.Connect(control.Target{Identity: control.Identity{ConfigPath: router.Config}, Chosen: true})
		rig.Must(b, err)
		var commands, requests []time.Duration
		for i := range 50 {
			began := time.Now()
			router.Ask("set", fmt.Sprintf("link.delay=%dms", i)).Succeed()
			commands = append(commands, time.Since(began))
			began = time.Now()
			_, err := client.Set(b.Context(), config.Change{Set: config.Keys{"link.delay": "1s"}})
			rig.Must(b, err)
			requests = append(requests, time.Since(began))
		}
		b.ReportMetric(milliseconds(rig.Median(requests)), "ms-request-median-"+name)
		b.ReportMetric(milliseconds(slices.Max(commands)), "ms-command-worst-"+name)
		target.AtMost(50).Check(b, milliseconds(slices.Max(requests)), "ms-request-worst-"+name)
		target.AtMost(50).Noise(10).Check(b, milliseconds(rig.Median(commands)), "ms-command-median-"+name)
	}
}

func BenchmarkSteps(b *testing.B) {
	l := rig.NewLab(b, rig.BothWays("20mbit")+"[scenario]\nrepeat = '100ms'\n[[step]]\nat = '50ms'\nlink.delay = '5ms'")
	l.Iperf("-C cubic -t 5").Goodput()
	var times []time.Duration
	for line := range strings.Lines(l.Router.Output()) {
		var entry struct{ Late string }
		rig.Must(b, json.Unmarshal([]byte(line), &entry))
		if late, err := time.ParseDuration(entry.Late); err == nil {
			times = append(times, late)
		}
	}
	b.ReportMetric(milliseconds(rig.Median(times)), "ms-late-median")
	target.AtMost(5).Noise(5).Check(b, milliseconds(slices.Max(times)), "ms-late-worst")
}

// BenchmarkPauseOfAChange takes the longest of the echoes that cross the router, one after another, during each change.
func BenchmarkPauseOfAChange(b *testing.B) {
	const flows = 250_000
	l := rig.NewLab(b, "[nat]\nmax_host_flows = 262144")
	var sockets []rig.UDPSocket
	for range 10 {
		sockets = append(sockets, l.Client.UDP(rig.ClientIP+":0"))
	}
	for i := 0; i < flows || l.Router.Status().Flows < flows; {
		for range 10_000 {
			sockets[i%len(sockets)].Send(netip.AddrPortFrom(netip.MustParseAddr("198.51.100.77"), uint16(1+i/len(sockets))).String(), nil)
			i++
			if i%500 == 0 {
				l.Client.PingOnce(rig.ServerIP) // the kernel's queue is empty again
			}
		}
	}
	echo := path{client: l.Client, server: l.Server, address: rig.ServerIP}.pinger()
	var worst time.Duration
	for _, change := range []string{
		"nat.filtering=address-dependent", "nat.mapping=address-dependent", "nat.ports=2000-60000", "nat.max_flows=1000000",
		"forward.a.proto=udp forward.a.port=30000-61000 forward.a.to=10.0.0.3", "link.rate=1gbit", "reload", "nat.udp_timeout=2s",
	} {
		words := strings.Fields("set " + change)
		if change == "reload" {
			words = words[1:]
		}
		var longest time.Duration
		var over atomic.Bool
		go func() {
			l.Router.Ask(words...).Succeed()
			time.Sleep(300 * time.Millisecond) // for the work that it leaves
			over.Store(true)
		}()
		for !over.Load() {
			longest = max(longest, echo())
		}
		fmt.Printf("%s: %.2f ms\n", change, milliseconds(longest))
		worst = max(worst, longest)
	}
	target.AtMost(10).Noise(5).Check(b, milliseconds(worst), "ms-worst")
}
