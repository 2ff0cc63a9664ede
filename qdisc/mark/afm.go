package mark

import (
	"cmp"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// AFM is the aggregate fairness marker from the same paper as UFTCM, figure 7.
//
// It keeps one bucket for the class (depth D, balanced region B, level T) and
// the rate at which each colour arrives.
//
//	contract ≤ green rate, and D − T > B:
//	    P(green → yellow) = (1 − contract/green) · (1 − T/(D − B))
//	contract > green rate, and T > B:
//	    P(yellow → green) = 1 − ratio · (1 − T/(D − B))
//
// The ratio is red/total where that exceeds 0.01, else yellow/total. Whatever
// leaves green consumes tokens, or turns yellow without them. Red stays red.
type AFM struct {
	// Contract may be Auto.
	Contract qdisc.Rate
	// Depth is 60 packets in the paper: the green burst that the queue should absorb.
	Depth int
	// Balanced is less than Depth. The paper finds a sixth to two thirds of it good.
	Balanced int
	// Window is the averaging time of the rate meters, and should span a few RTTs.
	Window time.Duration
}

// NewMarker implements qdisc.MarkerConfig.
func (c AFM) NewMarker(env qdisc.Env) qdisc.Marker {
	c = c.withDefaults()
	return &afm{AFM: c, configured: c.Contract, env: env.WithDefaults(), bucket: bucket{tokens: float64(c.Depth)}}
}

func (c AFM) withDefaults() AFM {
	if c.Depth == 0 {
		c.Contract = cmp.Or(c.Contract, Auto)
		c.Depth = 60 * typicalPacket
		c.Balanced = 10 * typicalPacket
	}
	c.Window = cmp.Or(c.Window, time.Second)
	return c
}

type afm struct {
	AFM
	bucket
	env        qdisc.Env
	configured qdisc.Rate                 // may be Auto; Contract is then its current value
	rates      [packet.NumColours]float64 // in bits per second
}

// Reconfigure implements qdisc.ReconfigurableMarker. The next fill caps the tokens at the new depth.
func (m *afm) Reconfigure(cfg qdisc.MarkerConfig, env qdisc.Env) bool {
	c, ok := cfg.(AFM)
	if !ok {
		return false
	}
	m.AFM = c.withDefaults()
	m.configured = m.Contract
	m.env = env.WithDefaults()
	return true
}

// overProvisioned is the share of red above which the users are taken to have
// more room than their contracts.
const overProvisioned = 0.01

func (m *afm) Mark(p *packet.Packet, now time.Duration) {
	m.meter(p.Colour(), p.Size(), now-m.filled)
	m.Contract = resolve(m.configured, &m.env, now)
	m.fill(m.Contract, m.Depth, now)
	m.recolour(p, m, &m.env)
}

// meter is Clark and Fang's time sliding window. Every colour's window moves
// with every packet, or a colour that stopped would keep its rate.
func (m *afm) meter(colour packet.Colour, size int, elapsed time.Duration) {
	perSpan := 1 / float64(m.Window+elapsed)
	kept := float64(m.Window) * perSpan
	for c := range m.rates {
		m.rates[c] *= kept
		if m.rates[c] < 1e-3 {
			m.rates[c] = 0 // arithmetic on what decays into denormals is slow
		}
	}
	m.rates[colour] += 8 * float64(size) * float64(time.Second) * perSpan
}

func (m *afm) demoting() bool { return float64(m.Contract) <= m.rates[packet.Green] }

func (m *afm) shortage() float64 { return 1 - m.tokens/float64(m.Depth-m.Balanced) }

func (m *afm) demotion() float64 {
	if !m.demoting() || m.tokens >= float64(m.Depth-m.Balanced) {
		return 0
	}
	return (1 - float64(m.Contract)/m.rates[packet.Green]) * m.shortage()
}

func (m *afm) promotion() float64 {
	if m.demoting() || m.tokens <= float64(m.Balanced) {
		return 0
	}
	total := m.rates[packet.Green] + m.rates[packet.Yellow] + m.rates[packet.Red]
	ratio := m.rates[packet.Red] / total
	if ratio <= overProvisioned {
		ratio = m.rates[packet.Yellow] / total
	}
	return min(1-ratio*m.shortage(), 1)
}
