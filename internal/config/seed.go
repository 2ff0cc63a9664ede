package config

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"

	"qrouter/packet"
)

// Seed is the key seed.
type Seed uint64

// ParseSeed takes a whole number.
func ParseSeed(text string) (Seed, error) {
	seed, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%q is not a whole number from 0 to %d", text, uint64(math.MaxUint64))
	}
	return Seed(seed), nil
}

// DrawSeed returns a random one that is short enough to type, and is not 0.
func DrawSeed() Seed { return 1 + Seed(rand.Int32N(math.MaxInt32)) }

// ForNode derives the seed of a lab's node, so that no two links lose the same packets. It is not 0.
func (s Seed) ForNode(name string) Seed {
	sum := sha256.Sum256(fmt.Append(nil, s, " ", name))
	return 1 + Seed(binary.BigEndian.Uint32(sum[:])%math.MaxInt32)
}

// forLine returns a qdisc.Line's Seed, which is not 0, and not the same for both directions.
func (s Seed) forLine(d packet.Direction) uint64 { return cmp.Or(2*uint64(s)+uint64(d)+1, 1) }
