package experiment

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"qrouter/internal/config"
	"qrouter/internal/network"
	"qrouter/internal/papers/traffic"
	"qrouter/internal/report"
)

const receiversEach = 3

// videoRun is the paper's scenario on real sockets. All its times except the packet interval are
// divided by speed:
//
//	sender1, sender2 ── shared ─┬─ branch1 ── three receivers of session 1
//	                            └─ branch2 ── three receivers of session 2
type videoRun struct {
	speed int
	adapt bool
}

func (v videoRun) scaled(papers time.Duration) time.Duration { return papers / time.Duration(v.speed) }

func layerGroup(session, layer int) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{239, 1, byte(1 + session), byte(1 + layer)}), uint16(5004+2*layer))
}

func (v videoRun) video(session int) traffic.Video {
	video := traffic.Video{
		SSRC:        uint32(1 + session*layers),
		Size:        1000,
		Interval:    layerInterval,
		ReportEvery: v.scaled(time.Second),
		Threshold:   0.05,
	}
	for layer := range layers {
		video.Groups = append(video.Groups, layerGroup(session, layer))
	}
	if v.adapt {
		video.HoldOff = v.scaled(layerHoldOff)
	}
	return video
}

func (v videoRun) plan(queues variant) (*config.Network, error) {
	s := setting{link: keys{"download.rate": sharedRate, "multicast.enabled": "true"}}
	var nodes []config.NodeSpec
	for session := range sessions {
		branch := fmt.Sprint("branch", session+1)
		nodes = append(nodes, config.NodeSpec{Name: fmt.Sprint("sender", session+1)},
			config.NodeSpec{
				Name:     branch,
				IsRouter: true,
				Keys:     keys{"behind": "shared", "multicast.enabled": "true", "nat.enabled": "false"},
			})
		for i := range receiversEach {
			nodes = append(nodes, config.NodeSpec{Name: fmt.Sprintf("receiver%d-%d", session+1, i), Keys: keys{"behind": branch}})
		}
		for layer := range layers {
			s.rules = append(s.rules, keys{
				"group":   layerGroup(session, layer).Addr().String(),
				"dscp":    "AF41",
				"session": fmt.Sprint(1 + session),
				"layer":   fmt.Sprint(1 + layer),
			})
		}
	}
	return config.BuildNetwork(append(nodes, config.NodeSpec{Name: "shared", IsRouter: true, Layers: s.layersWith(queues)}), nil, false)
}

// play returns the packets that each session's average receiver got in each bin, scaled to the
// paper's speed.
func (v videoRun) play(ctx context.Context, queues variant) (received videoBins, err error) {
	plan, err := v.plan(queues)
	if err != nil {
		return received, err
	}
	lab, err := network.Open(plan, network.Options{Log: zerolog.Nop()})
	if err != nil {
		return received, err
	}
	defer func() { err = errors.Join(err, lab.Close()) }()
	if err := lab.Start(); err != nil {
		return received, err
	}
	run, finish := context.WithTimeout(ctx, v.scaled(layeredEnds))
	defer finish()
	group, run := errgroup.WithContext(run)
	from := func(moment time.Duration, f func() error) {
		group.Go(func() error {
			select {
			case <-run.Done():
				return nil
			case <-time.After(v.scaled(moment)):
				return f()
			}
		})
	}
	var mu sync.Mutex
	began := time.Now()
	for session := range sessions {
		video := v.video(session)
		from(time.Duration(session)*secondStarts, func() error {
			return video.Send(run, lab.Find(fmt.Sprint("sender", session+1)).Namespace)
		})
		for i := range receiversEach * layers {
			from(0, func() error {
				return video.Receive(run, lab.Find(fmt.Sprintf("receiver%d-%d", session+1, i/layers)).Namespace, i%layers, func() {
					mu.Lock()
					defer mu.Unlock()
					at := time.Since(began) * time.Duration(v.speed)
					if at < layeredEnds {
						received[session][at/layeredBin] += float64(v.speed) / receiversEach
					}
				})
			})
		}
	}
	from(congestionStarts, func() error { return lab.Find("branch1").Daemon.Set(ctx, config.Change{Set: bottleneckKeys}) })
	err = errors.Join(group.Wait(), ctx.Err())
	return received, err
}

func runLayeredMulticast(r *runner, result *report.Result) error {
	speed := fullOrShort(r, 4, 16)
	result.Setup += fmt.Sprintf(" Then the same over multicast, on real sockets and %d times as fast: a group for each layer, and three receivers of each session "+
		"behind a router of their own. The senders either never adapt, or follow the feedback as the paper's do.", speed)
	phases := result.Add(report.Table{
		ID:      "multicast",
		Title:   "Multicast: what each session's receivers get",
		RowsAre: "queue, senders",
		Unit:    "KB/s",
		Format:  "%.0f",
		Plot:    report.Bars,
	})
	shedding := newVariant("shedding", keys{
		"class.af4.queue":    "layered",
		"class.af4.hold_off": videoRun{speed: speed}.scaled(layerHoldOff).String(),
	})
	row := func(queue string, adapt bool) string {
		if adapt {
			return queue + ", adapting"
		}
		return queue + ", fixed"
	}
	column := func(phase string, session int) string { return fmt.Sprintf("%s, session %d", phase, session+1) }
	for _, v := range r.variants(shedding.with("baseline", keys{"class.af4.shed": "false"}), shedding) {
		for _, adapt := range slices.Repeat([]bool{false, true}, r.Runs) {
			r.jobs = append(r.jobs, func(ctx context.Context) (func(), error) {
				received, err := videoRun{speed, adapt}.play(ctx, v)
				return func() {
					for session := range sessions {
						phases.Record(row(v.name, adapt),
							column("both", session),
							received.rate(session, 70*time.Second, congestionStarts))
						phases.Record(row(v.name, adapt),
							column("one congested", session),
							received.rate(session, congestionStarts+layeredBin, layeredEnds))
					}
				}, err
			})
		}
	}
	if err := r.finishLive(videoRun{speed: speed}.scaled(layeredEnds), 2); err != nil {
		return err
	}
	congested := func(queue string, adapt bool) (first, second float64, found string) {
		first = phases.Mean(row(queue, adapt), column("one congested", 0))
		second = phases.Mean(row(queue, adapt), column("one congested", 1))
		return first, second, fmt.Sprintf("%.0f and %.0f KB/s", first, second)
	}
	near := func(ours, papers float64) bool { return math.Abs(ours/papers-1) <= 0.1 }
	c := claims{result}
	first, gain, found := congested("shedding", false)
	c.state("Over multicast, shedding takes the congested session to 200 KB/s and the other to 600.",
		near(first, 200) && near(gain, 600),
		found)
	_, base, _ := congested("baseline", false)
	c.ordering("Over multicast, the other session gets more than with the baseline.",
		gain > 1.1*base,
		fmt.Sprintf("%.0f against %.0f KB/s", gain, base))
	first, second, found := congested("baseline", true)
	c.state("With the paper's senders, the baseline pulls both down to 200 KB/s.", near(first, 200) && near(second, 200), found)
	return nil
}
