package linecheck

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/packet"
	"qrouter/qdisc"
)

// verdict puts the conclusions into one sentence.
func (j *judge) verdict(spec *config.Spec) service.Line {
	line := service.Line{IdleRTT: j.idleRTT}
	var worst conclusion
	var affected []packet.Direction
	for d := range packet.NumDirections {
		switch c := j.directions[d].conclusion(); {
		case c.kind > worst.kind:
			worst = c
			affected = []packet.Direction{d}
		case c.kind == worst.kind:
			worst.added = max(worst.added, c.added)
			affected = append(affected, d)
		}
	}
	line.AddedLatency = worst.added
	line.HasAddedLatency = worst.kind != untested
	var names []string
	for _, d := range affected {
		names = append(names, d.String())
	}
	where := strings.Join(names, " and ")

	switch {
	case worst.kind == bufferbloat:
		for _, d := range affected {
			line.SuggestedRates[d] = suggestedRate(j.directions[d].settled, d)
		}
		line.State = service.LineBad
		line.Verdict = fmt.Sprintf("%s: latency rises by %s under %s load, so %s.", bufferbloatText, inMillis(worst.added), where, j.advice(line.SuggestedRates, spec))
	case worst.kind == unexplained:
		line.State = service.LineUncertain
		line.Verdict = fmt.Sprintf("Latency beyond the router is up by %s at %v of %s, from a slow server or a queue in the modem", inMillis(worst.added), rounded(worst.carried), where)
		if len(spec.AutoRate.Reflectors) == 0 {
			line.Verdict += ": name auto_rate.reflectors to tell which"
		}
		line.Verdict += "."
	case worst.kind == good:
		line.State = service.LineGood
		line.Verdict = fmt.Sprintf("The line is good: under %s load, latency beyond the router rises by %s from an idle RTT of %s.", where, inMillis(worst.added), inMillis(j.idleRTT))
	case j.idleRTT > 0:
		line.State = service.LineUnknown
		line.Verdict = fmt.Sprintf("The idle RTT beyond the router is %s, and the line has not been measured under load: run a speed test of 15 s.", inMillis(j.idleRTT))
	default:
		line.State = service.LineUnknown
		line.Verdict = "The line has not been measured yet: that takes TCP or ping traffic, or auto_rate.reflectors."
	}
	return line
}

const bufferbloatText = "The queue forms in the modem, not here"

// isMixed reports whether a direction is blamed that was not the only one under load. The queue of either slows both.
func (j *judge) isMixed() bool {
	return slices.ContainsFunc(j.directions[:], func(d direction) bool { return d.settled.kind == bufferbloat && d.settled.isMixed })
}

func (j *judge) advice(suggested config.Rates, spec *config.Spec) string {
	var settings []string
	for d := range packet.NumDirections {
		key := "rate"
		if spec.AutoRate.MinRates[d] != 0 {
			key = "min_rate"
		}
		if suggested[d] != 0 {
			settings = append(settings, fmt.Sprintf("%v.%s = %q", d, key, suggested[d]))
		}
	}
	if j.isMixed() {
		return "test each direction alone, since both were busy and either may be the cause; the likely fix is " + strings.Join(settings, " and ")
	}
	return "set " + strings.Join(settings, " and ")
}

// suggestedRate leaves room in a download, which is shaped behind the bottleneck. An upload's throughput includes what the
// modem drops, which is much on a slow line.
func suggestedRate(c conclusion, d packet.Direction) qdisc.Rate {
	var percent qdisc.Rate = 90
	if c.isFull || d == packet.Upload && c.carried < qdisc.Mbit {
		percent = 80
	}
	return rounded(c.carried * percent / 100)
}

// rounded rounds down to two digits.
func rounded(rate qdisc.Rate) qdisc.Rate {
	unit := qdisc.Rate(math.Pow10(max(int(math.Log10(float64(max(rate, 1))))-1, 0)))
	return rate / unit * unit
}

func inMillis(d time.Duration) string {
	if d < 10*time.Millisecond {
		return fmt.Sprintf("%.1f ms", max(d.Seconds()*1000, 0.1))
	}
	return fmt.Sprintf("%d ms", d.Milliseconds())
}
