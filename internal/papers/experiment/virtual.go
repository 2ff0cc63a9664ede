package experiment

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/classify"
	"qrouter/internal/config"
	"qrouter/internal/newpacket"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
)

// virtual builds a config whose sides are never opened.
func (s setting) virtual(v variant) (*config.Spec, error) {
	return config.Build(append(s.layersWith(v),
		config.Tables("lan", keys{
			"tun":     "lan",
			"address": "10.0.0.1/24",
		}), config.Values(keys{
			"wan.tun":     "wan",
			"wan.address": "198.51.100.1/24",
		}))...)
}

var remoteAddr = netip.MustParseAddr("198.51.100.2")

// firstPort is the remote port of an experiment's first flow. The others follow.
const firstPort = 5001

// flowAt returns the i-th flow, which has a LAN host of its own.
func flowAt(i int) (lan, remote netip.AddrPort) {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(2 + i)}), 4000), netip.AddrPortFrom(remoteAddr, uint16(firstPort+i))
}

func flowIndex(p *packet.Packet) int { return int(p.Flow.Remote.Port()) - firstPort }

// link is a router's upload path, from its flow table to the far end, in virtual time.
type link struct {
	*qdisc.Pipeline
	table      *nat.Table
	classifier *classify.Classifier
	splitter   packet.Splitter
	deliver    func(p *packet.Packet, at time.Duration)
}

func newLink(cfg *config.Spec, rng *rand.Rand, deliver func(*packet.Packet, time.Duration)) *link {
	l := &link{
		table: nat.New(cfg.Router.NAT, rng), classifier: classify.New(cfg.Router.Rules),
		splitter: packet.Splitter{Pool: packet.NewPool(1500)}, deliver: deliver,
	}
	l.Pipeline = qdisc.New(cfg.Router.Pipelines[packet.Upload], rng, func(c packet.Class) qdisc.FlowCounter {
		return l.table.Activity(packet.Upload, c)
	})
	return l
}

// send offers a copy of p.
func (l *link) send(p *packet.Packet, now time.Duration) {
	l.runUntil(now)
	p = l.splitter.Segment(p, 0)
	entry, cause := l.table.Outbound(p, now)
	if cause != packet.Accepted {
		p.Release()
		return
	}
	l.classifier.Classify(p, p.DSCP())
	l.table.MarkActive(entry, packet.Upload, p.Class, now)
	l.Enqueue(p, now)
}

func (l *link) runUntil(end time.Duration) {
	for due, pending := l.Due(); pending && due <= end; due, pending = l.Due() {
		p := l.Dequeue(due)
		if p != nil {
			l.deliver(p, due)
			p.Release()
		}
	}
}

// source is a Poisson stream of UDP.
type source struct {
	rate qdisc.Rate
	dscp packet.DSCP
}

// lossCounts counts the packets that were offered and lost.
type lossCounts struct {
	offered, lost float64
	// early counts the AQM's own drops, as opposed to those that a full queue forces.
	early float64
}

func (t lossCounts) plus(u lossCounts) lossCounts {
	return lossCounts{t.offered + u.offered, t.lost + u.lost, t.early + u.early}
}

func (t lossCounts) loss() float64 { return t.lost / t.offered }

func (t lossCounts) earlyLoss() float64 { return t.early / t.offered }

// offer runs the sources, with packets of that size, and returns the counts for each.
func offer(cfg *config.Spec, seed uint64, sources []source, size int, duration time.Duration) []lossCounts {
	counts := make([]lossCounts, len(sources))
	packets := make([]*packet.Packet, len(sources))
	var total qdisc.Rate
	for i, s := range sources {
		lan, remote := flowAt(i)
		packets[i] = newpacket.UDP(lan, remote, make([]byte, size-header.IPv4MinimumSize-header.UDPMinimumSize))
		packets[i].SetDSCP(s.dscp)
		total += s.rate
	}
	l := newLink(cfg, rand.New(rand.NewPCG(seed, 1)), func(*packet.Packet, time.Duration) {})
	l.WatchDrops(func(p *packet.Packet, cause packet.Cause) {
		t := &counts[flowIndex(p)]
		t.lost++
		if cause == packet.Early || cause == packet.GreedyFlow || cause == packet.GreedyUDP {
			t.early++
		}
	})
	// Poisson streams sum to one Poisson stream. It has its own rng, so that every variant sees the
	// same arrivals.
	rng := rand.New(rand.NewPCG(seed, 2))
	gap := float64(total.Time(size))
	for now := time.Duration(0); now < duration; now += time.Duration(rng.ExpFloat64() * gap) {
		i := 0
		for draw := qdisc.Rate(rng.Int64N(int64(total))); draw >= sources[i].rate; i++ {
			draw -= sources[i].rate
		}
		counts[i].offered++
		l.send(packets[i], now)
	}
	return counts
}
