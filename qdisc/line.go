package qdisc

import "time"

// Line describes the delay, loss and other impairments after the shaper. It can do all that tc-netem(8) does.
// Probabilities are from 0 to 1, and apply to each packet.
//
// Each flow has its own random numbers and its own state in the loss models, so one flow's packets do not change
// what happens to another's.
type Line struct {
	Delay time.Duration
	// Jitter scales the Distribution, from which each packet's deviation from Delay is drawn. A delay
	// that would be negative is 0.
	Jitter       time.Duration
	Distribution Distribution
	// JitterReorders lets a packet overtake one that has drawn a longer delay. Otherwise it waits for
	// that one, which raises the mean delay.
	JitterReorders bool

	// Loss is the probability of a loss outside bursts.
	Loss      float64
	Burst     Burst
	FourState FourState
	// ECN marks a packet instead of losing it, where the sender allows that.
	ECN bool

	// Reorder is the probability that a packet is delayed by an extra ReorderDelay.
	Reorder      float64
	ReorderDelay time.Duration
	// Early is netem's reordering: the probability that a packet is not delayed at all. After one that
	// was, the next Gap−1 packets are not considered.
	Early float64
	Gap   int

	Duplicate float64
	// Corrupt is the probability that one bit behind the IP header is flipped.
	Corrupt     float64
	Correlation Correlation
	Slot        Slot
	Netem       Netem
	// Seed, unless 0, makes the impairments hit the same packets of a flow in every run.
	Seed uint64
}

// Burst is the bad state of the Gilbert-Elliott model. Start and End are the probabilities of a
// transition at each packet, so a burst lasts 1/End packets on average, and Start/(Start + End) of all
// packets fall into one.
type Burst struct{ Start, End, Loss float64 }

// FourState has the transition probabilities of the Markov chain in Salsano, Ludovici and Ordine,
// "Definition of a general and intuitive loss model for packet networks and its implementation in the
// Netem module in the Linux kernel". Packets arrive in states 1 and 2, and are lost in 3 and 4. States 2
// and 3 are within a burst, and 4 is an isolated loss.
type FourState struct{ P13, P31, P32, P23, P14 float64 }

// Correlation says, from 0 to 1, how much each random choice depends on the one for the packet before.
//
// All but Jitter work as in netem, which averages each random number with the one before. That draws the
// numbers towards the middle, so a small probability becomes much smaller: see CorrelatedShare.
type Correlation struct{ Jitter, Loss, Early, Duplicate, Corrupt float64 }

// Slot holds packets back after their delay, and sends them in bursts, as Wi-Fi and DOCSIS do. The wait
// for a slot is Interval, with a deviation as for a Line's Delay.
type Slot struct {
	Interval, Jitter time.Duration
	Distribution     Distribution
	// A slot ends when it has carried either of these. 0 is no limit.
	Packets, Bytes int
}

func (s *Slot) isSet() bool { return s.Interval > 0 || s.Jitter > 0 }

// Netem makes a Line a queue of its own, as netem is. The zero value leaves queueing to the shaper.
type Netem struct {
	// Limit is how many packets the line holds, those in their delay included.
	Limit int
	// Rate, unless 0, has each packet wait for the one before it, after its delay, and then for its own
	// transmission time.
	Rate Rate
	// HeaderLen is that of the link-layer header, which netem counts as part of a packet.
	HeaderLen int
	// Overhead is added to each packet. With a CellSize, the sum is padded to whole cells, and CellOverhead
	// is added to each.
	Overhead, CellSize, CellOverhead int
}

func (n *Netem) transmissionTime(ipLen int) time.Duration {
	bytes := max(ipLen+n.HeaderLen+n.Overhead, 0)
	if n.CellSize > 0 {
		cells := (bytes + n.CellSize - 1) / n.CellSize
		bytes = cells * max(n.CellSize+n.CellOverhead, 0)
	}
	return n.Rate.Time(bytes)
}

// IsRandom reports whether what happens to a packet depends on the Seed.
func (l *Line) IsRandom() bool {
	chances := l.Loss + l.Burst.Start + l.FourState.P13 + l.FourState.P14 + l.Reorder + l.Early + l.Duplicate + l.Corrupt
	return chances > 0 || l.Jitter > 0 || l.Slot.Jitter > 0
}

// Delays reports whether any packet can take time on the line.
func (l *Line) Delays() bool {
	return l.Delay > 0 || l.Jitter > 0 || l.Reorder > 0 || l.Slot.isSet() || l.Netem.Rate > 0
}

// IsPerfect reports whether every packet passes at once and unchanged.
func (l *Line) IsPerfect() bool { return !l.Delays() && !l.IsRandom() }

// maxJitter returns the most by which a delay can deviate.
func (l *Line) maxJitter() time.Duration {
	if l.Distribution == Uniform {
		return l.Jitter
	}
	return maxDeviation * l.Jitter
}

// minDelay returns a time that every packet takes.
func (l *Line) minDelay() time.Duration {
	if l.Early > 0 {
		return 0
	}
	return max(l.Delay-l.maxJitter(), 0)
}
