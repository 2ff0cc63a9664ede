package queue

import (
	"cmp"
	"math"
	"time"
)

func (l Limit) withDefaults() Limit {
	return Limit{Packets: cmp.Or(l.Packets, 1000), Bytes: cmp.Or(l.Bytes, math.MaxInt32/3*2)}
}

func (m Managed) withDefaults() Managed {
	m.Weight = cmp.Or(m.Weight, 0.002)
	m.PacketTime = cmp.Or(m.PacketTime, time.Millisecond)
	return m
}

// ramp returns r, or the fallback if r has no Max. The fallback is given in packets.
func (m Managed) ramp(r, fallback Ramp) Ramp {
	switch {
	case r.Max != 0:
		return r
	case m.Unit == Bytes:
		fallback.Min = fallback.Min * defaultQuantum
		fallback.Max = fallback.Max * defaultQuantum
	}
	return fallback
}

var defaultRamp = Ramp{Min: 15, Max: 45, MaxP: 0.1}

func (m Managed) bounds(lower, upper float64) (float64, float64) {
	r := m.ramp(Ramp{Min: lower, Max: upper}, defaultRamp)
	return r.Min, r.Max
}
