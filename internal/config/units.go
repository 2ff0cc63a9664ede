package config

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"qrouter/qdisc"
)

var quantityPattern = regexp.MustCompile(`^(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)[\s\p{Zs}]*([\pL%/]*)$`)

// quantity splits "1.5 Mbit" into 1.5 and "mbit".
func quantity(text string) (amount float64, unit string, ok bool) {
	parts := quantityPattern.FindStringSubmatch(strings.ToLower(text))
	if parts == nil {
		return 0, "", false
	}
	amount, err := strconv.ParseFloat(parts[1], 64)
	return amount, parts[2], err == nil
}

var (
	rateUnitPattern = regexp.MustCompile(`^([kmgt]i?)?(bit|byte|bps|b)s?(?:/s|/sec)?$`)
	multipliers     = map[string]float64{
		"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40,
	}
)

const minRate, maxRate = qdisc.Kbit, 1000 * qdisc.Gbit

func parseRate(text string) (qdisc.Rate, error) {
	amount, unit, ok := quantity(text)
	parts := rateUnitPattern.FindStringSubmatch(unit)
	switch {
	case ok && amount == 0:
		return 0, fmt.Errorf("%q would let nothing through: give a rate, or leave the key out (with `qrouter set`, a link's rate can be \"unshaped\")", text)
	case ok && unit == "":
		return 0, fmt.Errorf("%q has no unit: write %q, %q or %q", text, text+"kbit", text+"mbit", text+"gbit")
	case !ok || parts == nil:
		return 0, fmt.Errorf(`%q is not a rate: write it like "20mbit", "512kbit" or "2.5gbit"`, text)
	}
	prefix, bits := parts[1], amount*multipliers[parts[1]]
	switch parts[2] {
	case "byte":
		bits *= 8
	case "bps", "b":
		return 0, fmt.Errorf(`%q is bytes to tc and bits to most people: write "%g%sbit" for bits, or "%[2]g%[3]sbyte" (that is "%g%[3]sbit") for bytes`,
			text, amount, prefix, 8*amount)
	}
	if bits < float64(minRate) || bits > float64(maxRate) {
		return 0, fmt.Errorf("%q is out of range: give %v to %v", text, minRate, maxRate)
	}
	return qdisc.Rate(math.Round(bits)), nil
}

// parseRatio parses a probability above 0.
func parseRatio(text string) (float64, error) {
	amount, unit, ok := quantity(text)
	if unit == "%" {
		amount /= 100
	}
	if !ok || unit != "%" && unit != "" || amount <= 0 || amount > 1 {
		return 0, fmt.Errorf(`%q is not a ratio above 0 and up to 1: write it like 0.02 or "2%%"`, text)
	}
	return amount, nil
}

// Percent is a chance that may be 0.
type Percent float64

func (p Percent) String() string { return strconv.FormatFloat(100*float64(p), 'g', 12, 64) + "%" }

func parsePercent(text string) (Percent, error) {
	amount, unit, ok := quantity(text)
	switch {
	case ok && unit == "" && amount > 0:
		return 0, fmt.Errorf(`%q may be meant as a percentage or as a fraction: write it with a percent sign, like "%[1]s%%"`, text)
	case !ok && strings.Count(text, "%") > 1:
		return 0, fmt.Errorf(`%q is more than one percentage: netem's syntax goes into the key netem, as in netem = "loss 1%% 25%%"`, text)
	case !ok || unit != "%" && unit != "" || amount > 100:
		return 0, fmt.Errorf(`%q is not a percentage from 0 to 100: write it like "0.5%%"`, text)
	}
	return Percent(amount / 100), nil
}

const maxDelay = time.Minute

// twoTimesPattern matches netem's delay and jitter, which parseDuration would add up. Its groups are the first
// time, its unit, the separator, the second time and its unit.
var twoTimesPattern = regexp.MustCompile(`^([\d.]+\s*(\pL+))([\s\p{Zs},±]*)([\d.]+\s*(\pL+))`)

// parseDelay parses a time that may be 0.
func parseDelay(text string) (time.Duration, error) {
	if amount, _, ok := quantity(text); ok && amount == 0 {
		return 0, nil
	}
	if parts := twoTimesPattern.FindStringSubmatch(strings.ToLower(text)); parts != nil && (parts[3] != "" || parts[2] == parts[5]) {
		return 0, fmt.Errorf(`%q is two times: write delay = %q and jitter = %q, or for netem's meaning netem = "delay %s" (as flags: --delay, --jitter and --netem)`,
			text, parts[1], parts[4], text)
	}
	d, err := parseDuration(text)
	if err != nil || d > maxDelay {
		return 0, fmt.Errorf(`%q is not a time from 0 to %.0fs: write it with a unit, like "10ms"`, text, maxDelay.Seconds())
	}
	return d, nil
}

const maxDuration = 30 * 24 * time.Hour

// parseDuration parses a time above 0.
func parseDuration(text string) (time.Duration, error) {
	compact := strings.Join(strings.Fields(strings.ToLower(text)), "")
	d, err := time.ParseDuration(strings.NewReplacer("sec", "s", "min", "m").Replace(compact))
	if err != nil || d <= 0 || d > maxDuration {
		return 0, fmt.Errorf(`%q is not a time above 0 and up to %.0fh: write it with a unit, like "10ms", "30s" or "2h"`, text, maxDuration.Hours())
	}
	return d, nil
}

// Size is an amount of queue or of tokens, in bytes or in packets.
type Size struct {
	amount    float64
	inPackets bool
}

func (s Size) String() string {
	if s.inPackets {
		return strconv.FormatFloat(s.amount, 'f', -1, 64) + "p"
	}
	return strconv.FormatFloat(s.amount, 'f', 0, 64) + "b"
}

// link is what sizes are converted and derived with.
type link struct {
	rate qdisc.Rate
	mtu  int
	rtt  time.Duration // as far as the config tells
}

func (l link) bytes(s Size) float64 {
	if s.inPackets {
		return s.amount * float64(l.mtu)
	}
	return s.amount
}

// at returns the link with another rate.
func (l link) at(rate qdisc.Rate) link {
	l.rate = rate
	return l
}

// size is the reverse of bytes.
func (l link) size(bytes float64, inPackets bool) Size {
	if inPackets {
		return Size{math.Round(1000*bytes/float64(l.mtu)) / 1000, true}
	}
	return Size{amount: math.Round(bytes)}
}

// atLeast returns the bytes that pass in d, or that many packets if they are more.
func (l link) atLeast(packets int, d time.Duration) float64 {
	return min(max(float64(packets*l.mtu), l.rate.Bytes(d)), maxSize/8)
}

// maxSize keeps every sum of sizes within a 32-bit int.
const maxSize = 1 << 30

var byteUnits = map[string]float64{"b": 1, "byte": 1, "bytes": 1, "kb": 1 << 10, "kib": 1 << 10, "mb": 1 << 20, "mib": 1 << 20}

func (l link) parseSize(text string) (Size, error) {
	amount, unit, ok := quantity(text)
	var s Size
	switch d, err := parseDuration(text); {
	case ok && (unit == "p" || unit == "pkt" || unit == "packet" || unit == "packets"):
		s = Size{amount, true}
	case ok && byteUnits[unit] != 0:
		s = l.size(amount*byteUnits[unit], false)
	case err == nil && unit != "m":
		s = l.size(l.rate.Bytes(d), false)
	default:
		return s, fmt.Errorf(`%q is not a size with a unit: write packets like "100p", bytes like "64kb", or time like "20ms"`, text)
	}
	if l.bytes(s) > maxSize {
		return s, fmt.Errorf("%q is too large: the most is %d MiB", text, maxSize>>20)
	}
	return s, nil
}
