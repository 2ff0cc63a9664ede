// Package mark holds the markers, which colour the packets of an AF class.
// Tokens are bytes. A marker without a Depth gets its paper's sizes, and if it has
// no Contract either, Auto.
//
// It may import qdisc, and what that may.
package mark

import (
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

// typicalPacket turns the papers' sizes into bytes.
const typicalPacket = 1500

// bucket is a token bucket. Its owner knows its rate and depth.
type bucket struct {
	tokens float64
	filled time.Duration
}

// fill adds the tokens earned since the last call, and returns those that overflowed.
func (b *bucket) fill(rate qdisc.Rate, depth int, now time.Duration) (spilled float64) {
	earned := b.tokens + rate.Bytes(now-b.filled)
	b.tokens = min(earned, float64(depth))
	b.filled = now
	return earned - b.tokens
}

// consume takes size from the tokens if they suffice.
func consume(tokens *float64, size int) bool {
	if *tokens < float64(size) {
		return false
	}
	*tokens -= float64(size)
	return true
}

// probabilities are an aggregate marker's of demoting green to yellow, and of promoting yellow to
// green.
type probabilities interface {
	demotion() float64
	promotion() float64
}

// recolour demotes or promotes p at random. A packet that ends up green consumes tokens, and turns
// yellow if there are too few.
func (b *bucket) recolour(p *packet.Packet, o probabilities, env *qdisc.Env) {
	before := p.Colour()
	colour := before
	switch {
	case colour == packet.Green && env.Rand.Float64() < o.demotion():
		colour = packet.Yellow
	case colour == packet.Yellow && env.Rand.Float64() < o.promotion():
		colour = packet.Green
	}
	if colour == packet.Green && !consume(&b.tokens, p.Size()) {
		colour = packet.Yellow
	}
	p.SetColour(colour)
	if colour != before {
		env.Recorder.Recoloured(p)
	}
}

// Inspect implements qdisc.Inspectable, for the markers with one bucket.
func (b *bucket) Inspect(report func(string, float64)) { report(qdisc.Tokens, b.tokens) }
