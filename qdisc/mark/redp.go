package mark

import (
	"cmp"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// REDP is the random early demotion and promotion marker of Wang et al., as Park
// et al. describe and compare it with AFM. It goes by its bucket's level T alone:
//
//	T < Low    P(green → yellow) = MaxP · (Low − T)/Low
//	T > High   P(yellow → green) = MaxP · (T − High)/(Depth − High)
//
// Whatever leaves green consumes tokens, or turns yellow without them. Park et al.
// use 15, 45 and 60 packets, and 0.5.
type REDP struct {
	// Contract may be Auto.
	Contract         qdisc.Rate
	Low, High, Depth int
	MaxP             float64
}

// NewMarker implements qdisc.MarkerConfig.
func (c REDP) NewMarker(env qdisc.Env) qdisc.Marker {
	c = c.withDefaults()
	return &redp{REDP: c, env: env.WithDefaults(), bucket: bucket{tokens: float64(c.Depth)}}
}

func (c REDP) withDefaults() REDP {
	if c.Depth == 0 {
		c.Contract = cmp.Or(c.Contract, Auto)
		c.Low = 15 * typicalPacket
		c.High = 45 * typicalPacket
		c.Depth = 60 * typicalPacket
		c.MaxP = cmp.Or(c.MaxP, 0.5)
	}
	return c
}

type redp struct {
	REDP
	bucket
	env qdisc.Env
}

// Reconfigure implements qdisc.ReconfigurableMarker. The next fill caps the tokens at the new depth.
func (m *redp) Reconfigure(cfg qdisc.MarkerConfig, env qdisc.Env) bool {
	c, ok := cfg.(REDP)
	if !ok {
		return false
	}
	m.REDP = c.withDefaults()
	m.env = env.WithDefaults()
	return true
}

func (m *redp) Mark(p *packet.Packet, now time.Duration) {
	m.fill(resolve(m.Contract, &m.env, now), m.Depth, now)
	m.recolour(p, m, &m.env)
}

func (m *redp) demotion() float64 { return m.MaxP * max(1-m.tokens/float64(m.Low), 0) }

func (m *redp) promotion() float64 {
	return m.MaxP * max(m.tokens-float64(m.High), 0) / float64(m.Depth-m.High)
}
