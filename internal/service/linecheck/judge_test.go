package linecheck

import (
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
)

// phase is some seconds on a line that is shaped to 100 Mbit/s each way.
type phase struct {
	seconds  int
	up, down qdisc.Rate // in Mbit/s
	// rtts has the RTT to each remote host in ms, or 0 for one that is not in use.
	rtts []int
}

func verdictAfter(phases ...phase) service.Line {
	rng := rand.New(rand.NewPCG(1, 2))
	j := judge{remotes: remotes{}}
	now := time.Unix(0, 0)
	for _, p := range phases {
		for range p.seconds {
			now = now.Add(time.Second)
			var loads [packet.NumDirections]load
			for d, rate := range []qdisc.Rate{p.up, p.down} {
				rate *= qdisc.Mbit * qdisc.Rate(990+rng.IntN(20)) / 1000
				loads[d] = load{rate: rate, limit: 100 * qdisc.Mbit, sent: qdisc.Count{Packets: uint64(rate) / 12000, Bytes: uint64(rate) / 8}}
			}
			rtts := nat.RemoteRTTs{}
			for host, rtt := range p.rtts {
				if rtt > 0 {
					rtts[netip.AddrFrom4([4]byte{203, 0, 113, byte(host)})] = time.Duration(rtt)*time.Millisecond + time.Duration(rng.IntN(3e6))
				}
			}
			j.observe(now, loads, rtts)
		}
	}
	return j.verdict(&config.Spec{})
}

func TestTheVerdictBlamesTheModemOnlyForWhatItDoes(t *testing.T) {
	t.Parallel()
	idle := phase{5, 0, 0, []int{20, 30, 200}}
	bloated := phase{10, 0, 83, []int{320}}
	for name, c := range map[string]struct {
		phases []phase
		want   string
	}{
		"no traffic":                        {nil, "not been measured yet"},
		"idle":                              {[]phase{idle}, "not been measured under load"},
		"the right rate":                    {[]phase{idle, {30, 2, 100, []int{22, 31, 201}}}, "good: under download load"},
		"20% too high, one server":          {[]phase{idle, bloated}, `set download.rate = "74mbit"`},
		"20% too high up":                   {[]phase{idle, {10, 83, 0, []int{320, 330}}}, `set upload.rate = "74mbit".`},
		"too high both ways":                {[]phase{idle, {10, 83, 83, []int{320, 330}}}, `either may be the cause; the likely fix is upload.rate = "74mbit" and download.rate`},
		"ten times too high":                {[]phase{idle, {10, 0, 10, []int{320, 330, 500}}}, "set download.rate"},
		"a flood that fills the shaper":     {[]phase{idle, {10, 100, 0, []int{320, 330}}}, "set upload.rate"},
		"a ping that begins under the load": {[]phase{{1, 0, 0, []int{20}}, {2, 0, 83, []int{320}}, {8, 0, 83, []int{320, 330}}}, "in the modem, not here"},
		"the warning outlasts the load":     {[]phase{idle, bloated, {600, 0, 0, []int{20}}, {60, 0, 72, []int{20}}}, "in the modem, not here"},
		"and hours of it":                   {[]phase{idle, {10000, 0, 83, []int{320, 330}}}, "in the modem, not here"},
		"until the line carries the rate":   {[]phase{idle, bloated, {15, 0, 100, []int{21}}}, "good"},
		"fifty times too high":              {[]phase{idle, {60, 0, 2, []int{320, 330}}, {60, 0, 0, nil}}, "is up by 30"},
		"a short spike":                     {[]phase{idle, {20, 0, 100, []int{20, 30}}, {4, 0, 83, []int{320, 330}}}, "good"},
		"one slow server of two":            {[]phase{idle, {60, 0, 83, []int{20, 0, 600}}}, "good"},
		"the other is first seen later":     {[]phase{{1, 0, 0, []int{200}}, {3, 0, 83, []int{600}}, {30, 0, 83, []int{600, 20}}}, "good"},
		"one slow server alone":             {[]phase{idle, {60, 0, 30, []int{0, 0, 600}}}, "from a slow server or"},
		"one that fills the shaper":         {[]phase{idle, {60, 0, 100, []int{0, 0, 600}}}, "from a slow server or"},
		"one on a line that has done more":  {[]phase{idle, {20, 0, 100, []int{20}}, {60, 0, 83, []int{0, 0, 600}}}, "from a slow server or"},
		"a route that changes while idle":   {[]phase{idle, {120, 0, 0, []int{120, 130}}, {20, 0, 90, []int{121, 131}}}, "good"},
	} {
		line := verdictAfter(c.phases...)
		if !strings.Contains(line.Verdict, c.want) || line.HasBufferbloat() != (line.State == service.LineBad) {
			t.Errorf("%s: %+v, want %q", name, line, c.want)
		}
	}
}

func TestTheBaselinesAreBounded(t *testing.T) {
	t.Parallel()
	all := remotes{}
	for i := range 3 * maxRemotes {
		all.take(nat.RemoteRTTs{netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}): time.Millisecond}, time.Unix(int64(i), 0))
	}
	if len(all) > maxRemotes {
		t.Errorf("%d remote hosts are kept", len(all))
	}
}
