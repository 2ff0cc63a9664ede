// Package router combines translation, classification and the two pipelines into a
// router between one WAN device and some LAN devices.
//
//	upload:   read → parse → check source → reassemble → route → NAPT → classify → split → mark → queue → schedule → link → write
//	download: read → parse → check source → reassemble → NAPT → route → classify → split → mark → queue → schedule → link → write
//
// Traffic between LANs is only routed. One goroutine, the one in Run, does all
// of this and owns all state: there are no locks, and no packet waits for
// another thread to wake up. On two cores, a second thread or more TUN queues
// cost one stream about as much as they gain for many.
//
// It may import nat, classify, qdisc, what they may, internal/structure, internal/newpacket and internal/linux/poll.
package router

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"qrouter/classify"
	"qrouter/internal/linux/poll"
	"qrouter/internal/structure/span"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/router/internal/membership"
)

// A Device exchanges IP packets with one side. Neither call may block.
type Device interface {
	// Read puts a packet behind the headroom of buf. n is 0 if none is waiting.
	Read(buf []byte) (n int, offload packet.Offload, err error)
	// Write sends p, which it may change but not keep.
	Write(p *packet.Packet) error
	// Fd returns a descriptor that polls readable while a packet is waiting.
	Fd() int
}

// A Coalescer is a Device that writes one GSO packet faster than its segments. If all devices are, the
// router also applies GRO to a flow's TCP segments that arrived singly and leave at the same moment.
// It does so for UDP only from a gateway's Splice to the WAN, where no firewall follows.
type Coalescer interface{ Coalesces() bool }

// Side describes what lies behind one device.
type Side struct {
	// Address is the router's own address on this side, and the subnet.
	Address netip.Prefix
	// Address6 is the same for IPv6, if the side has that.
	Address6 netip.Prefix
	// Routes are further networks that are reached through this side.
	Routes []netip.Prefix
	// MTU is 1500 unless given.
	MTU int
	// MRU, unless 0, is the longest packet that can come from this side. A longer one is fragmented or gets an ICMP
	// error, as it would at the link's other end.
	MRU int
	// Kernel is set if the device stands in for a real interface. The kernel then
	// owns the addresses, and is a hop of its own between the two. On the WAN,
	// Address may be missing for a while.
	Kernel bool
}

// own returns the router's address of p's version.
func (s *Side) own(p *packet.Packet) netip.Addr {
	if p.IsIPv6() {
		return s.Address6.Addr()
	}
	return s.Address.Addr()
}

func (s *Side) leadsTo(addr netip.Addr) bool {
	return slices.ContainsFunc(s.Routes, func(network netip.Prefix) bool { return network.Contains(addr) })
}

// Config describes a router. With only Sides, it routes without translating or
// shaping, and sends no ICMP errors.
type Config struct {
	// Sides starts with the WAN, which also has the default route.
	Sides []Side
	// Splice is nil for a router that is a hop of its own.
	Splice *Splice
	// Loopback are addresses of the first LAN's one host. What it sends from one of them to another crosses the link
	// and returns to it.
	Loopback []netip.Prefix
	NAT      nat.Config
	// Exempt are IPv4 networks on the LAN side that are routed as they are, in both directions.
	Exempt []netip.Prefix
	Rules  []classify.Rule
	// TrustDownloadDSCP lets a packet from the WAN keep its DSCP, where neither
	// a rule nor its flow gives it another.
	TrustDownloadDSCP bool
	// KeepDSCP has the classes whose packets leave with the DSCP that they came with, or that a rule gives them.
	// In the others, a reply gets the DSCP of its flow, and markers write their colours.
	KeepDSCP  [packet.NumDirections]qdisc.ClassSet
	Pipelines [packet.NumDirections]qdisc.Config
	Multicast Multicast
	// Ceilings are the rate limits of LAN hosts. The first that covers a host applies.
	Ceilings []HostRateLimit
	// PeerDelays add to the delay of the link and of any rule.
	PeerDelays map[Peers]time.Duration
	// Down takes a direction's link down: it drops what enters, and what was on its way.
	Down [packet.NumDirections]bool

	// Punctual spends some processor time on keeping delays exact.
	Punctual bool
	// Dedicated says that the process has little else to do, so the router may
	// keep one of Go's processors between packets.
	Dedicated bool
	// ClampMSS makes TCP choose segments that fit both sides.
	ClampMSS bool
	// ErrorRate is how many ICMP errors a second each side may be sent.
	ErrorRate int
	// Reassembly applies to each side.
	Reassembly packet.ReassemblyLimits
}

// Peers is the traffic between a LAN host and a remote one, in one direction.
type Peers struct {
	LAN, Remote netip.Addr
	Direction   packet.Direction
}

// wan is the index of the WAN among the sides.
const wan = 0

// Router forwards packets. Its methods may be called from any goroutine.
type Router struct {
	cfg        Config
	devices    []Device
	attachment attachment
	routes     routeTable
	exempt     span.PrefixSet
	table      *nat.Table
	classifier *classify.Classifier
	links      [packet.NumDirections]link
	splitter   packet.Splitter
	gro        *packet.GRO
	blocks     [packet.NumDirections]packet.Blocks // those of stats, by direction
	flowDrops  FlowDrops                           // nil unless a run is recorded
	// coalesces is set if all devices take GSO packets. batching is set while more packets may be read at
	// once, so that a write is worth holding back for GRO.
	coalesces, batching bool
	batch               writeBatch
	stats               Stats
	mailbox             mailbox
	traffic             chan struct{} // see Traffic
	start               time.Time     // when "now" was 0

	// Each side has its own of these, so that none can use up another's.
	reassemblers []*packet.Reassembler
	errorLimits  []errorLimits

	fragmentIDs fragmentIDs
	generated   *packet.Packet // the buffer for ICMP errors and resets
	quote       packet.Packet  // a view into the ICMP error at hand
	hairpins    hairpinTable
	taps        []*Tap
	groups      *membership.Proxy // or nil
	probers     []*Prober
	local       LocalStack
	lookups     lookups
	unresolved  unresolved

	// hasEffects is set if any rule has an effect or a delay, or any host a rate limit.
	hasEffects bool
	rules      ruleStates
	// verdict and ruleLine are those of the packet at hand.
	verdict  classify.Verdict
	ruleLine qdisc.Line
	limits   rateLimits
	rng      *rand.Rand
}

// New returns a router with one device for each of cfg.Sides. rng picks WAN ports, so outside of tests
// it must be unpredictable. nil gives such a source. If sides and devices do not pair up, Run returns
// an error.
func New(cfg Config, devices []Device, rng *rand.Rand) *Router {
	table := nat.New(cfg.NAT, rng)
	draw := rand.Uint64
	if rng != nil {
		draw = rng.Uint64
	}
	if len(cfg.Sides) == 0 {
		cfg.Sides = make([]Side, 1)
		devices = nil
	}
	r := &Router{
		devices:     devices,
		coalesces:   allCoalesce(devices),
		batch:       newWriteBatch(devices),
		table:       table,
		splitter:    packet.Splitter{Pool: packet.NewPool(0)},
		gro:         packet.NewGRO(),
		errorLimits: make([]errorLimits, len(cfg.Sides)),
		fragmentIDs: newFragmentIDs(draw),
		generated:   packet.New(packet.MaxErrorLen),
		traffic:     make(chan struct{}, 1),
		stats:       Stats{Sides: make([]SideStats, len(cfg.Sides))},
		start:       time.Now(),
	}
	for range cfg.Sides {
		r.reassemblers = append(r.reassemblers, packet.NewReassembler(cfg.Reassembly, r.splitter.Pool, &r.stats.Drops))
	}
	r.rng = rand.New(rand.NewPCG(draw(), draw())) // cheaper than rng, and there may be a draw for each packet
	r.limits.due = poll.Never
	for d := range packet.NumDirections {
		r.links[d].direction = d
		r.links[d].pipeline = qdisc.New(cfg.Pipelines[d], r.rng, func(class packet.Class) qdisc.FlowCounter {
			return r.table.Activity(d, class)
		})
		r.links[d].pipeline.WatchDrops(func(p *packet.Packet, cause packet.Cause) {
			r.capture(p, p.Egress, true, cause)
			r.flowDrops.add(p, d)
		})
	}
	r.apply(prepare(cfg), 0)
	return r
}

func allCoalesce(devices []Device) bool {
	for _, device := range devices {
		if c, ok := device.(Coalescer); !ok || !c.Coalesces() {
			return false
		}
	}
	return true
}

// prepared is a Config with the tables that are derived from it. They are built on the caller's
// goroutine, because that takes too long to do while packets wait.
type prepared struct {
	Config
	routes        routeTable
	exempt        span.PrefixSet
	classifier    *classify.Classifier
	rules         ruleStates
	hasEffects    bool
	namesHosts    bool
	rulesNeedMACs bool
}

func prepare(cfg Config) prepared {
	cfg.Sides = slices.Clone(cfg.Sides)
	for i := range cfg.Sides {
		cfg.Sides[i].MTU = cmp.Or(cfg.Sides[i].MTU, 1500)
	}
	if len(cfg.Sides) < 2 || len(cfg.Sides) == 2 && cfg.NAT.Address.IsValid() { // no host, or no LAN to translate
		cfg.Splice = nil
	}
	if cfg.Splice != nil {
		cfg.Multicast.Enabled = false // the host's routes say where a group goes
	}
	ruleHasEffect := slices.ContainsFunc(cfg.Rules, func(r classify.Rule) bool { return r.HasEffect() || r.Treatment.ExtraDelay > 0 })
	return prepared{
		Config:        cfg,
		routes:        cfg.routeTable(),
		exempt:        cfg.exemptSet(),
		classifier:    classify.New(cfg.Rules),
		rules:         newRuleStates(cfg.Rules),
		hasEffects:    ruleHasEffect || len(cfg.Ceilings) > 0,
		namesHosts:    cfg.namesLANHosts(),
		rulesNeedMACs: slices.ContainsFunc(cfg.Rules, func(r classify.Rule) bool { return r.NamesMACs() && !r.Inactive }),
	}
}

func (r *Router) apply(cfg prepared, now time.Duration) {
	r.cfg = cfg.Config
	r.routes = cfg.routes
	r.exempt = cfg.exempt
	r.classifier = cfg.classifier
	r.classifier.SetMACLookup(r.table.MACOf)
	r.unresolved.forRules = cfg.rulesNeedMACs
	r.unresolved.forPinholes = slices.ContainsFunc(cfg.NAT.Pinholes, func(p nat.Pinhole) bool { return len(p.MACs) > 0 })
	r.hasEffects = cfg.hasEffects
	r.lookups.holdsUploads = cfg.namesHosts
	r.attachment = r.attachmentFor(&r.cfg)
	for d := range r.links {
		r.links[d].down = cfg.Down[d]
		r.links[d].batchInterval = batchIntervalOf(&cfg.Pipelines[d])
	}
	r.links[packet.Upload].mergesUDP = cfg.Splice != nil && cfg.Splice.MergesUDP
	r.configureLimits(cfg.rules, cfg.Ceilings, now)
	r.table.SetShares(r.shares())
	r.configureMulticast()
	for i, side := range cfg.Sides {
		r.splitter.Pool.Grow(side.MTU)
		r.reassemblers[i].SetLimits(cfg.Reassembly)
	}
}

// Reconfigure changes everything but the number of sides. Flows and queued packets
// stay. So does the state of each queue, marker and scheduler whose kind is unchanged.
func (r *Router) Reconfigure(cfg Config) {
	ready := prepare(cfg)
	r.do(func(now time.Duration) { r.reconfigure(ready, now) })
}

func (r *Router) reconfigure(cfg prepared, now time.Duration) {
	r.table.Change(cfg.NAT, now)
	for d, pipeline := range cfg.Pipelines {
		if !reflect.DeepEqual(pipeline, r.cfg.Pipelines[d]) {
			r.links[d].pipeline.Reconfigure(pipeline, now)
		}
	}
	r.apply(cfg, now)
	for d := range packet.NumDirections {
		r.applyRate(d, now)
	}
}
