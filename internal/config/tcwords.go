package config

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"strings"
	"time"

	"qrouter/qdisc"
)

// tcWords reads a tc command line, with tc's units, which are not all ours. After an error it has no words left.
type tcWords struct {
	rest []string
	// option is the one being read, for messages.
	option string
	err    error
	doubts []string
}

func newTCWords(text string) *tcWords { return &tcWords{rest: strings.Fields(strings.ToLower(text))} }

func (w *tcWords) errorf(format string, args ...any) {
	if w.option != "" {
		format = w.option + ": " + format
	}
	w.err = cmp.Or(w.err, fmt.Errorf(format, args...))
	w.rest = nil
}

func (w *tcWords) finish() error {
	if len(w.rest) > 0 {
		w.errorf("%q is one value too many", w.rest[0])
	}
	return w.err
}

func (w *tcWords) next(what string) string {
	if len(w.rest) == 0 {
		w.errorf("%s is missing at the end", what)
		return ""
	}
	word := w.rest[0]
	w.rest = w.rest[1:]
	return word
}

// skip takes the next word if it is that one.
func (w *tcWords) skip(word string) bool {
	if len(w.rest) == 0 || w.rest[0] != word {
		return false
	}
	w.rest = w.rest[1:]
	return true
}

func isNumber(word string) bool { return strings.ContainsAny(word[:1], "0123456789.-") }

func (w *tcWords) hasNumber() bool { return len(w.rest) > 0 && isNumber(w.rest[0]) }

func take[T any](w *tcWords, what string, parse parser[T]) (value T) {
	word := w.next(what)
	if w.err != nil {
		return value
	}
	value, err := parse(word)
	if err != nil {
		w.errorf("%w", err)
	}
	return value
}

func (w *tcWords) count(what string) int { return take(w, what, intIn(0, math.MaxInt32)) }

// percent takes a number without a sign as a percentage too.
func (w *tcWords) percent(what string) Percent {
	return take(w, what, func(text string) (Percent, error) {
		if _, unit, ok := quantity(text); ok && unit == "" {
			text += "%"
		}
		return parsePercent(text)
	})
}

func (w *tcWords) percentOr(fallback Percent) Percent {
	if !w.hasNumber() {
		return fallback
	}
	return w.percent("a percentage")
}

func (w *tcWords) distribution() qdisc.Distribution {
	return take(w, "a distribution's name", func(text string) (qdisc.Distribution, error) {
		distribution, err := parseDistribution(text)
		if err != nil {
			err = fmt.Errorf("%w; tables from files are not supported", err)
		}
		return distribution, err
	})
}

// The units that tc assumes for a time without one.
const microsecond, nanosecond = "us", "ns"

var tcTimeUnits = map[string]time.Duration{
	"s": time.Second, "sec": time.Second, "secs": time.Second, "ms": time.Millisecond, "msec": time.Millisecond, "msecs": time.Millisecond,
	"us": time.Microsecond, "µs": time.Microsecond, "usec": time.Microsecond, "usecs": time.Microsecond, "ns": 1, "nsec": 1, "nsecs": 1,
}

func (w *tcWords) time(what, assumedUnit string) time.Duration {
	return take(w, what, func(text string) (time.Duration, error) {
		if text == maxDelay.String() { // the one valid time that is printed with minutes
			return maxDelay, nil
		}
		amount, unit, ok := quantity(text)
		nanoseconds := amount * float64(tcTimeUnits[cmp.Or(unit, assumedUnit)])
		if !ok || tcTimeUnits[cmp.Or(unit, assumedUnit)] == 0 || nanoseconds > float64(maxDelay) {
			return 0, fmt.Errorf(`%q is not a time from 0 to %.0fs, like "10ms"`, text, maxDelay.Seconds())
		}
		d := time.Duration(math.Round(nanoseconds))
		if unit == "" && d > 0 && d < time.Millisecond {
			w.doubts = append(w.doubts, fmt.Sprintf("has the time %s without a unit, which is %v, as it is for tc: for milliseconds write %[1]sms", text, d))
		}
		return d, nil
	})
}

var tcSizeUnits = map[string]float64{
	"": 1, "b": 1, "k": 1 << 10, "kb": 1 << 10, "m": 1 << 20, "mb": 1 << 20, "g": 1 << 30, "gb": 1 << 30,
	"kbit": 1 << 10 / 8, "mbit": 1 << 20 / 8, "gbit": 1 << 30 / 8,
}

func (w *tcWords) size(what string) int {
	return take(w, what, func(text string) (int, error) {
		amount, unit, ok := quantity(text)
		if !ok || tcSizeUnits[unit] == 0 {
			return 0, fmt.Errorf("%q is not %s", text, what)
		}
		return int(min(amount*tcSizeUnits[unit], math.MaxInt32)), nil
	})
}

var tcRateUnitPattern = regexp.MustCompile(`^(?:([kmgt]i?)?(bit|bps))?$`)

// parseTCRate reads "bps" as bytes a second, and 0 as no limit.
func parseTCRate(text string) (qdisc.Rate, error) {
	amount, unit, ok := quantity(text)
	parts := tcRateUnitPattern.FindStringSubmatch(unit)
	if !ok || parts == nil {
		return 0, fmt.Errorf(`%q is not a rate like "20mbit" or "512kbit"`, text)
	}
	bits := amount * multipliers[parts[1]]
	if parts[2] == "bps" {
		bits *= 8
	}
	if bits != 0 && bits < float64(minRate) || bits > float64(maxRate) {
		return 0, fmt.Errorf("%q is out of range: give %v to %v", text, minRate, maxRate)
	}
	return qdisc.Rate(math.Round(bits)), nil
}
