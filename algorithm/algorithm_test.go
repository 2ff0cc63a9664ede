package algorithm_test

import (
	"strings"
	"testing"
	"time"

	"qrouter/algorithm"
	"qrouter/internal/config"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/mark"
	"qrouter/qdisc/queue"
	"qrouter/qdisc/sched"
)

func init() {
	algorithm.RegisterQueue("mine", func(k algorithm.Keys) qdisc.QueueConfig {
		if k.Bool("strict", false) && k.Choice("mode", "a", "b") == "b" {
			k.Refuse("mode", "cannot be strict")
		}
		return queue.FIFO{Limit: queue.Limit{Packets: k.Int("slots", 5, 1, 9), Bytes: k.Bytes("room", k.MTU)}}
	})
	algorithm.RegisterMarker("mine", func(k algorithm.Keys) qdisc.MarkerConfig {
		return mark.AFM{Contract: k.Rate("green_rate", k.LinkRate), Window: k.Duration("span", k.RTT)}
	})
	algorithm.RegisterScheduler("mine", func(k algorithm.Keys, weights sched.Weights) qdisc.SchedulerConfig {
		return sched.Fuzzy{Base: weights, High: k.Float("top", 0.5, 0, 1)}
	})
}

func parse(keys string) (*config.Network, error) {
	return config.ParseNetworkText("net.toml", "[host.a]\n[router.r]\nupload.rate = '8mbit'\n"+keys, false)
}

func TestRegisteredAlgorithmsGetTheirKeys(t *testing.T) {
	lab, err := parse(`scheduler = {type = "mine", top = 0.25}
		class.af1 = {queue = "mine", room = "10ms", markers = "mine", span = "2s", weight = 7, contract = "2mbit"}`)
	if err != nil {
		t.Fatal(err)
	}
	upload := lab.Find("r").Config.Router.Pipelines[packet.Upload]
	class, scheduler := upload.Classes[packet.AF1], upload.Scheduler.(sched.Fuzzy)
	if class.Queue != (queue.FIFO{Limit: queue.Limit{Packets: 5, Bytes: 10_000}}) ||
		class.Markers[0] != (mark.AFM{Contract: 2 * qdisc.Mbit, Window: 2 * time.Second}) || scheduler.High != 0.25 || scheduler.Base[packet.AF1] != 7 {
		t.Errorf("got %+v and %+v", class, scheduler)
	}
}

func TestAWrongKeyOfOneIsRefusedWithItsLine(t *testing.T) {
	for keys, want := range map[string]string{
		"class.be = {queue = 'mine', slots = 10}":                `:4: router.r.class.be.slots: "10" is not`,
		"class.be = {queue = 'mine', slost = 1}":                 `did you mean "slots"`,
		"class.be = {queue = 'mine', strict = true, mode = 'b'}": "cannot be strict",
		"scheduler = {type = 'mine', top = 2}":                   "from 0 to 1",
	} {
		if _, err := parse(keys); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", keys, err, want)
		}
	}
}

func TestABuiltInNameCannotBeTaken(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("red has been replaced")
		}
	}()
	algorithm.RegisterQueue("red", nil)
}
