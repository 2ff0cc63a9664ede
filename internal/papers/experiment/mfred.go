package experiment

import (
	"fmt"
	"time"

	"qrouter/internal/papers/testbed"
	"qrouter/internal/papers/traffic"
	"qrouter/internal/report"
	"qrouter/qdisc"
)

const mfredLink = 10 * qdisc.Mbit

var (
	mfredSetting = setting{link: keys{"link.rate": mfredLink.String(), "link.delay": "10ms"}}
	mfredQueue   = keys{"min": "15p", "max": "45p", "max_p": "0.1", "limit": "100p"}.Under("class.be")
)

func runMFRED(r *runner, result *report.Result) error {
	schedule := traffic.Schedule{
		WarmUp:  4 * time.Second,
		Measure: fullOrShort(r, 15*time.Second, 5*time.Second),
		Drain:   300 * time.Millisecond,
	}
	result.Setup = fmt.Sprintf("Three flows of the kernel's CUBIC and 8 Mbit/s of UDP share 10 Mbit/s with a round trip of 20 ms, measured for %v. "+
		"The thresholds are 15 and 45 packets. The paper shows its shares only as plots.", schedule.Measure)
	shares := result.Add(report.Table{
		ID:      "shares",
		Title:   "Figures 8 and 9: shares of the link",
		RowsAre: "queue",
		Unit:    "%",
		Format:  "%.1f",
		Plot:    report.Bars,
	})
	losses := result.Add(report.Table{
		ID:      "losses",
		Title:   "Segments sent again, with a fourth flow of one byte every 5 ms",
		RowsAre: "queue",
		Unit:    "%",
		Format:  "%.2f",
		Plot:    report.Bars,
	})

	const crowded = ", 1000 idle mappings"
	sources := [...]traffic.Source{
		traffic.TCP{Port: firstPort, Connections: 3},
		traffic.UDP{Port: firstPort, Rate: 8 * qdisc.Mbit, Size: 1500, Poisson: true},
	}
	for _, v := range r.variants(
		newVariant("RED", mfredQueue, keys{"class.be.queue": "red"}),
		newVariant("MFRED", mfredQueue, keys{"class.be.queue": "mfred"})) {
		routers := []testbed.Router{mfredSetting.router(v)}
		share := func(row string) func([]traffic.Result) {
			return func(results []traffic.Result) {
				shares.Record(row, "TCP", ofPossible(results[0].Rate, mfredLink))
				shares.Record(row, "UDP", 100*float64(results[1].Rate)/float64(mfredLink))
			}
		}
		r.send(schedule, sources[:], routers, share(v.name))
		if v.name != "RED" {
			r.send(schedule, append(sources[:], traffic.IdleUDP{FirstPort: 20_000, Flows: 1000}), routers, share(v.name+crowded))
		}
		r.send(schedule, append(sources[:], traffic.TCP{
			Port:        firstPort + 1,
			Connections: 1,
			Keystrokes:  5 * time.Millisecond,
		}), routers, func(results []traffic.Result) {
			losses.Record(v.name, "small packets", 100*results[2].Loss)
			losses.Record(v.name, "full packets", 100*results[0].Loss)
		})
	}
	if err := r.finishLive(schedule.Total(), 3); err != nil {
		return err
	}

	c := claims{result}
	red := shares.Mean("RED", "UDP")
	mfred := shares.Mean("MFRED", "UDP")
	idle := shares.Mean("MFRED"+crowded, "UDP")
	c.ordering("MFRED leaves the flood less than RED does, with idle mappings too.",
		mfred < red && idle < red,
		fmt.Sprintf("%.1f%% and %.1f%% against %.1f%%", mfred, idle, red))
	c.state("RED gives the flood about 75% of the link.", 70 <= red && red <= 80, fmt.Sprintf("%.1f%%", red))
	c.state("MFRED gives it at most 32%.", mfred <= 32, fmt.Sprintf("%.1f%%", mfred))
	c.state("The same with 1,000 idle UDP mappings in the table.", idle <= 32, fmt.Sprintf("%.1f%%", idle))
	before := losses.Mean("RED", "small packets")
	after := losses.Mean("MFRED", "small packets")
	c.ordering("Small TCP packets lose less than under RED.", after < before, fmt.Sprintf("%.2f%% against %.2f%%", after, before))
	return nil
}
