package e2e

import (
	"strings"
	"testing"

	"qrouter/e2e/rig"
	"qrouter/qdisc"
)

func TestTheRateFollowsTheLineAndHoldsWithoutReflectors(t *testing.T) {
	v := rig.NewVaryingLine(t, "rate = '4mbit'", "[download]\nrate = '12mbit'\nmin_rate = '1mbit'\n"+rig.Reflectors)
	rate := func() qdisc.Rate { return v.Router.Status().Download.LimitBits }
	v.Client.Iperf(v.Far, rig.FarIP, "-C cubic -P 2 -R -t 120")
	rig.Eventually(t, "the rate to fall", func() bool { return rate() < 4500*qdisc.Kbit })
	v.Modem.Ask("set", "link.rate=20mbit").Succeed()
	rig.Eventually(t, "the rate to rise", func() bool { return rate() > 7*qdisc.Mbit })
	v.Modem.Ask("rule", "add", "proto=icmp", "action=drop").Succeed()
	v.Router.Await("no reflector answers")
	v.Modem.Ask("set", "link.rate=2mbit").Succeed()
	if held := rate(); held < 2*qdisc.Mbit || rate() != held {
		t.Errorf("it went from %v to %v", held, rate())
	}
	wantBalance(t, v.Router.Status())
}

func TestTuneFindsTheLinesRatesAndRestoresTheOwn(t *testing.T) {
	v := rig.NewVaryingLine(t, "rate = '8mbit'\n[upload]\nrate = '3mbit'", rig.BothWays("1mbit"))
	rig.WantContains(t, v.Router.Ask("tune").Failure(), "--reflector")
	tune := v.Router.Ask("tune", "--reflector", rig.FarIP)
	tune.Await("Start a speed test")
	v.Client.Iperf(v.Far, rig.FarIP, "-C cubic -P 2 -t 3 -R").Goodput()
	v.Client.Iperf(v.Far, rig.FarIP, "-C cubic -P 2 -t 3").Goodput()
	suggested := tune.Succeed()
	knees := strings.Split(strings.ReplaceAll(suggested, "mbit", " "), "[download]")
	for i, want := range []float64{3, 8} {
		if got := rig.NumberAfter(t, knees[i], "rose at"); got < 0.75*want || got > 1.25*want {
			t.Error(suggested)
		}
	}
	rig.Start(t, rig.Binary, "check", "-c", rig.WriteConfig(t, rig.HomeSides+suggested)).Succeed()
	rig.Eventually(t, "the config's rate", func() bool { return v.Router.Status().Upload.LimitBits == qdisc.Mbit })
}
