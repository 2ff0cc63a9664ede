// Package sched holds the schedulers, which share a link among the classes.
// The zero value of each works. It may import qdisc and packet.
package sched

import (
	"math"
	"math/bits"

	"qrouter/packet"
	"qrouter/qdisc"
)

// Weights gives each class its share of a busy link. 0 counts as 1.
type Weights [packet.NumClasses]int

func (w Weights) atLeastOne() Weights {
	for class := range w {
		w[class] = max(w[class], 1)
	}
	return w
}

// drr is deficit round robin (Shreedhar and Varghese, "Efficient Fair Queuing using Deficit Round
// Robin") with the smallest possible quantum: each round adds one byte to a class's deficit for each
// unit of weight. A class whose deficit is not negative may send one packet, the most urgent class
// first. Classes are thus interleaved packet by packet, and rounds in which none could send are
// skipped in one step.
type drr struct {
	weights Weights
	deficit [packet.NumClasses]int
}

// maxDeficit is what an idle class can save: enough for a few small packets in a
// row to pass without a full-sized one from each other class between them.
const maxDeficit = 1500

func (r *drr) Next(waiting qdisc.ClassSet) packet.Class {
	next := packet.EF
	rounds := math.MaxInt
	for rest := uint8(waiting); rest != 0; rest &= rest - 1 {
		class := packet.Class(bits.TrailingZeros8(rest))
		if r.deficit[class] >= 0 {
			return class
		}
		weight := r.weights[class]
		needed := (weight - 1 - r.deficit[class]) / weight
		if needed < rounds {
			next = class
			rounds = needed
		}
	}
	for class := range r.deficit {
		r.deficit[class] = min(r.deficit[class]+rounds*r.weights[class], maxDeficit)
	}
	return next
}

func (r *drr) Charge(class packet.Class, bytes int) { r.deficit[class] -= bytes }

func (r *drr) Weight(class packet.Class) int { return r.weights[class] }
