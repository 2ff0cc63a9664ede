package mark

import (
	"cmp"
	"net/netip"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/internal/lru"
)

// UFTCM is the user flow three colour marker of Park, Hur and Eom, "An Aggregate
// Fairness Marker without Per Flow Management for Fairness Improvement of
// Assured Service in DiffServ", section 2.2.
//
// Each user has a bucket that fills at the contract rate. What spills from it
// is kept as lost tokens. A packet is
//
//	green   if the bucket covers it: the user keeps the contract at this instant
//	yellow  if lost tokens cover it: the user keeps it on average
//	red     otherwise
//
// whatever colour it came with.
type UFTCM struct {
	// Contract may be Auto.
	Contract qdisc.Rate
	// Depth is one packet in the paper. A longer packet is never green.
	Depth int
	// MaxLost bounds the lost tokens, which the paper does not. It is the burst that an idle user can save
	// up, and TCP needs a window's worth.
	MaxLost int
	// PerFlow makes each flow a user, rather than each LAN host.
	PerFlow bool
	// MaxUsers bounds the table. The user that has been idle longest is evicted first, and starts again
	// with full buckets.
	MaxUsers int
	// Auto says what a Contract of Auto follows.
	Auto AutoShare
}

// NewMarker implements qdisc.MarkerConfig.
func (c UFTCM) NewMarker(env qdisc.Env) qdisc.Marker {
	return new(newUFTCM(c.withDefaults(), env))
}

func (c UFTCM) withDefaults() UFTCM {
	if c.Depth == 0 {
		c.Contract = cmp.Or(c.Contract, Auto)
		c.Depth = typicalPacket
		c.MaxLost = cmp.Or(c.MaxLost, 60*typicalPacket)
	}
	c.MaxUsers = cmp.Or(c.MaxUsers, 16384)
	c.Auto.Of = cmp.Or(c.Auto.Of, Auto)
	return c
}

func newUFTCM(c UFTCM, env qdisc.Env) uftcm {
	return uftcm{UFTCM: c, env: env.WithDefaults(), users: lru.New[packet.Flow, userBuckets](c.MaxUsers)}
}

type uftcm struct {
	UFTCM
	users     *lru.Table[packet.Flow, userBuckets]
	env       qdisc.Env
	fairShare fairShare
}

type userBuckets struct {
	bucket
	lost   float64
	demand demand
}

// Reconfigure implements qdisc.ReconfigurableMarker.
func (m *uftcm) Reconfigure(cfg qdisc.MarkerConfig, env qdisc.Env) bool {
	c, ok := cfg.(UFTCM)
	return ok && m.reconfigure(c.withDefaults(), env)
}

// reconfigure visits no user: each one's next packet caps its tokens at the new sizes.
func (m *uftcm) reconfigure(c UFTCM, env qdisc.Env) bool {
	if c.PerFlow != m.PerFlow {
		return false // the buckets belong to other users
	}
	m.UFTCM = c
	m.env = env.WithDefaults()
	m.users.SetLimit(c.MaxUsers)
	return true
}

func (m *uftcm) Mark(p *packet.Packet, now time.Duration) {
	host := p.Host()
	user := p.Flow
	if !m.PerFlow {
		user = packet.Flow{LAN: netip.AddrPortFrom(host, 0)}
	}
	a, fresh := m.users.Use(user, host)
	if fresh {
		*a = userBuckets{bucket: bucket{tokens: float64(m.Depth), filled: now}, lost: float64(m.MaxLost)}
	}
	a.lost = min(a.lost+a.fill(m.contractOf(a, p, now), m.Depth, now), float64(m.MaxLost))
	switch {
	case consume(&a.tokens, p.Size()):
		p.SetColour(packet.Green)
	case consume(&a.lost, p.Size()):
		p.SetColour(packet.Yellow)
	default:
		p.SetColour(packet.Red)
	}
}

func (m *uftcm) contractOf(a *userBuckets, p *packet.Packet, now time.Duration) qdisc.Rate {
	if m.Contract != Auto {
		return m.Contract
	}
	whole := resolve(m.Auto.Of, &m.env, now)
	if m.Auto.Part > 0 {
		return qdisc.Rate(m.Auto.Part * float64(whole))
	}
	return m.fairShare.share(&a.demand, p.Size(), whole, now)
}
