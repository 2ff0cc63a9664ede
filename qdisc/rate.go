package qdisc

import (
	"math"
	"strconv"
	"time"
)

// Rate is a number of bits per second.
type Rate int64

// Units of rate, decimal as in tc.
const (
	Bit  Rate = 1
	Kbit      = 1000 * Bit
	Mbit      = 1000 * Kbit
	Gbit      = 1000 * Mbit
)

// Bytes returns how much passes in d.
func (r Rate) Bytes(d time.Duration) float64 {
	return float64(r) * float64(d) / (8 * float64(time.Second))
}

// Time returns how long the bytes take to pass, rounded up.
func (r Rate) Time(bytes int) time.Duration {
	return time.Duration(math.Ceil(float64(bytes) * (8 * float64(time.Second)) / float64(r)))
}

func (r Rate) String() string {
	unit := Bit
	name := "bit"
	switch {
	case r >= Gbit:
		unit = Gbit
		name = "gbit"
	case r >= Mbit:
		unit = Mbit
		name = "mbit"
	case r >= Kbit:
		unit = Kbit
		name = "kbit"
	}
	return strconv.FormatFloat(float64(r)/float64(unit), 'f', -1, 64) + name
}
