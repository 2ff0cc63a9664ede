package service

import (
	"time"

	"qrouter/internal/config"
)

// LineState is the verdict on the line in one word.
type LineState string

// The states.
const (
	// LineUnknown is that of a line which has not been measured under load.
	LineUnknown LineState = "unknown"
	LineGood    LineState = "good"
	// LineUncertain stands for a high latency, or a silence, whose cause need not be the line.
	LineUncertain LineState = "uncertain"
	LineBad       LineState = "bad"
)

// Line is what is known of the line beyond the WAN.
type Line struct {
	State   LineState
	Verdict string
	// IdleRTT is 0 until it is measured.
	IdleRTT time.Duration
	// AddedLatency is the latency under load, if HasAddedLatency.
	AddedLatency    time.Duration
	HasAddedLatency bool
	// SuggestedRates has one for each direction whose queue forms in the modem.
	SuggestedRates config.Rates
}

// HasBufferbloat reports whether the queue forms in the modem.
func (l *Line) HasBufferbloat() bool { return l.SuggestedRates != config.Rates{} }
