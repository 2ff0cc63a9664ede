package config

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"time"

	"qrouter/qdisc"
	"qrouter/qdisc/sched"
)

// Package algorithm adds other modules' algorithms by these functions, before any file is read.

var algorithmName = regexp.MustCompile(`^[a-z][a-z0-9_]{0,39}$`)

func register[R any](all map[string]R, name string, read R) error {
	if _, isTaken := all[name]; isTaken {
		return fmt.Errorf("the name %q is taken", name)
	}
	if !algorithmName.MatchString(name) {
		return fmt.Errorf("%q is not a name: use a small letter, and then up to 39 small letters, digits or underscores", name)
	}
	all[name] = read
	return nil
}

// RegisterQueue adds a value for a class's key queue.
func RegisterQueue(name string, read func(Reader) qdisc.QueueConfig) error {
	return register(queues, name, func(t *table, l link) qdisc.QueueConfig { return read(Reader{t, l}) })
}

// RegisterMarker adds a value for a class's key markers.
func RegisterMarker(name string, read func(Reader) qdisc.MarkerConfig) error {
	return register(markers, name, func(t *table, c contract) qdisc.MarkerConfig { return read(Reader{t, c.link}) })
}

// RegisterScheduler adds a value for scheduler.type.
func RegisterScheduler(name string, read func(Reader, sched.Weights) qdisc.SchedulerConfig) error {
	return register(schedulers, name, func(t *table, l link, weights, _ sched.Weights) qdisc.SchedulerConfig {
		return read(Reader{t, l}, weights)
	})
}

// Reader reads the keys of a registered algorithm. Package algorithm describes its methods.
type Reader struct {
	table *table
	link  link
}

// Link returns what the defaults of the built-in algorithms follow from.
func (r Reader) Link() (rate qdisc.Rate, rtt time.Duration, mtu int) {
	return r.link.rate, r.link.rtt, r.link.mtu
}

// Int reads a whole number.
func (r Reader) Int(key string, fallback, least, most int) int {
	return get(r.table, key, intIn(least, most), fallback)
}

// Float reads a number.
func (r Reader) Float(key string, fallback, least, most float64) float64 {
	return get(r.table, key, func(text string) (float64, error) {
		value, err := strconv.ParseFloat(text, 64)
		if err != nil || math.IsNaN(value) || value < least || value > most {
			return 0, fmt.Errorf("%q is not a number from %v to %v", text, least, most)
		}
		return value, nil
	}, fallback)
}

// Bool reads true or false.
func (r Reader) Bool(key string, fallback bool) bool { return get(r.table, key, parseBool, fallback) }

// Duration reads a time.
func (r Reader) Duration(key string, fallback time.Duration) time.Duration {
	return get(r.table, key, parseDuration, fallback)
}

// Rate reads a rate.
func (r Reader) Rate(key string, fallback qdisc.Rate) qdisc.Rate {
	return get(r.table, key, parseRate, fallback)
}

// Bytes reads a size.
func (r Reader) Bytes(key string, fallback int) int {
	return readTokens(r.table, key, r.link, float64(fallback))
}

// Choice reads one of some words.
func (r Reader) Choice(key, fallback string, others ...string) string {
	return get(r.table, key, oneOf(append([]string{fallback}, others...)...), fallback)
}

// Refuse makes the file or the change an error.
func (r Reader) Refuse(key, why string) { r.table.errorf(key, "%s", why) }
