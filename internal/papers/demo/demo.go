// Package demo sends one mix of traffic through a plain FIFO and through the
// full pipeline, in namespaces of its own, and compares the two. It may import
// testbed, traffic, and what testbed may.
package demo

import (
	"context"
	"fmt"
	"io"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/papers/testbed"
	"qrouter/internal/papers/traffic"
	"qrouter/qdisc"
)

const linkRate = 20 * qdisc.Mbit

var schedule = traffic.Schedule{WarmUp: 2 * time.Second, Measure: 8 * time.Second, Drain: 500 * time.Millisecond}

var streams = []struct {
	name, class string
	source      traffic.Source
}{
	{"voice, 80 kbit/s", "EF", traffic.UDP{Port: 5060, Rate: 80 * qdisc.Kbit, Size: 200}},
	{"video, 3 Mbit/s", "AF4", traffic.UDP{Port: 5004, Rate: 3 * qdisc.Mbit, Size: 1200}},
	{"1 TCP transfer", "AF1", traffic.TCP{Port: 22, Connections: 1}},
	{"call with no rule", "BE", traffic.UDP{Port: 7078, Rate: 100 * qdisc.Kbit, Size: 200}},
	{"3 TCP transfers", "BE", traffic.TCP{Port: 443, Connections: 3}},
	{
		"UDP flood, 20 Mbit/s",
		"BE",
		traffic.UDP{Port: 9999, Rate: 20 * qdisc.Mbit, Size: 1500, Poisson: true, Via: traffic.Via{Host: 1}},
	},
}

func markPort(port, dscp string) config.Keys { return config.Keys{"port": port, "dscp": dscp} }

var setups = [...]struct {
	name  string
	layer config.Layer
}{
	{"plain FIFO", config.Values(config.Keys{"class.be.queue": "fifo", "class.be.limit": "256p"})},
	{"full pipeline", config.Tables("rule", markPort("5060", "EF"), markPort("5004", "AF41"), markPort("22", "AF11"))},
}

func sources() (all []traffic.Source) {
	for _, stream := range streams {
		all = append(all, stream.source)
	}
	return all
}

func router(layers ...config.Layer) testbed.Router {
	return testbed.NewRouter(append(layers, config.Values(config.Keys{"upload.rate": linkRate.String()}))...)
}

// Progress is called several times a second with how far a step has come, from 0 to 1.
type Progress func(step string, done float64)

// Run needs namespace.Privileged. It writes the comparison to out.
func Run(ctx context.Context, out io.Writer, progress Progress) error {
	var results [len(setups)][]traffic.Result
	for i, setup := range setups {
		step := fmt.Sprintf("%d/%d %s", i+1, len(setups), setup.name)
		var err error
		if results[i], err = measure(ctx, setup.layer, func(done float64) { progress(step, done) }); err != nil {
			return err
		}
	}
	_, err := io.WriteString(out, report(results))
	return err
}

func measure(ctx context.Context, layer config.Layer, progress func(done float64)) (results []traffic.Result, err error) {
	finished := make(chan struct{})
	go func() {
		defer close(finished)
		results, err = testbed.Run(ctx, nil, schedule, sources(), router(layer))
	}()
	for start := time.Now(); ; {
		select {
		case <-time.After(100 * time.Millisecond):
			progress(min(float64(time.Since(start))/float64(schedule.Total()), 0.99))
		case <-finished:
			if err == nil {
				progress(1)
			}
			return results, err
		}
	}
}
