// Package algorithm adds your own queue, marker or scheduler to qrouter, under a name that files and `qrouter set`
// can then use. Register it in an init function. It works in the labs of package lab, and in a command of your own that
// calls cli.Main.
//
// The function that you register reads the algorithm's keys, and returns its settings. It is called often, also for
// tables that do not use the algorithm, so it must have no other effect. Package qdisc has the interfaces to implement.
//
// It may import internal/config and the core.
package algorithm

import (
	"time"

	"qrouter/internal/config"
	"qrouter/qdisc"
	"qrouter/qdisc/sched"
)

// RegisterQueue adds a value for a class's key queue. Like the two below, it panics if the name is taken or malformed.
func RegisterQueue(name string, read func(Keys) qdisc.QueueConfig) {
	must(config.RegisterQueue(name, func(r config.Reader) qdisc.QueueConfig { return read(keysOf(r)) }))
}

// RegisterMarker adds a value for an AF class's key markers.
func RegisterMarker(name string, read func(Keys) qdisc.MarkerConfig) {
	must(config.RegisterMarker(name, func(r config.Reader) qdisc.MarkerConfig { return read(keysOf(r)) }))
}

// RegisterScheduler adds a value for scheduler.type. read also gets the classes' key weight.
func RegisterScheduler(name string, read func(Keys, sched.Weights) qdisc.SchedulerConfig) {
	must(config.RegisterScheduler(name, func(r config.Reader, weights sched.Weights) qdisc.SchedulerConfig { return read(keysOf(r), weights) }))
}

func must(err error) {
	if err != nil {
		panic("qrouter: cannot register an algorithm: " + err.Error())
	}
}

// Keys reads an algorithm's keys from the table of its class, or of the scheduler. Each method returns the default if
// the key is missing or wrong. A wrong key becomes an error with its file and line, and so does one that nothing reads.
type Keys struct {
	// LinkRate is the direction's, or 1 Gbit/s if it is unshaped. For a marker it is the class's key contract.
	// RTT is the one that the built-in queues are sized for.
	LinkRate qdisc.Rate
	RTT      time.Duration
	MTU      int

	reader config.Reader
}

func keysOf(r config.Reader) Keys {
	k := Keys{reader: r}
	k.LinkRate, k.RTT, k.MTU = r.Link()
	return k
}

// Int reads a whole number from least to most.
func (k Keys) Int(key string, byDefault, least, most int) int {
	return k.reader.Int(key, byDefault, least, most)
}

// Float reads a number from least to most.
func (k Keys) Float(key string, byDefault, least, most float64) float64 {
	return k.reader.Float(key, byDefault, least, most)
}

// Bool reads true or false.
func (k Keys) Bool(key string, byDefault bool) bool { return k.reader.Bool(key, byDefault) }

// Duration reads a time above 0, such as "5ms".
func (k Keys) Duration(key string, byDefault time.Duration) time.Duration {
	return k.reader.Duration(key, byDefault)
}

// Rate reads one such as "10mbit".
func (k Keys) Rate(key string, byDefault qdisc.Rate) qdisc.Rate { return k.reader.Rate(key, byDefault) }

// Bytes reads a size such as "30kb", "20p" or "10ms" at the link's rate.
func (k Keys) Bytes(key string, byDefault int) int { return k.reader.Bytes(key, byDefault) }

// Choice reads the default or one of the other words.
func (k Keys) Choice(key, byDefault string, others ...string) string {
	return k.reader.Choice(key, byDefault, others...)
}

// Refuse makes the key an error for that reason, as when it contradicts another.
func (k Keys) Refuse(key, why string) { k.reader.Refuse(key, why) }
