package demo

import (
	"fmt"
	"strings"
	"time"

	"qrouter/internal/papers/traffic"
	"qrouter/qdisc"
)

func report(results [len(setups)][]traffic.Result) string {
	var b strings.Builder
	row := func(name, before, after, class string) {
		b.WriteString(strings.TrimRight(fmt.Sprintf("%-21s%24s  %24s  %s", name, before, after, class), " ") + "\n")
	}
	const columns = "%7s %7s %8s"
	cells := func(r traffic.Result) string {
		return fmt.Sprintf(columns,
			fmt.Sprintf("%.2f", float64(r.Rate)/float64(qdisc.Mbit)),
			fmt.Sprintf("%.1f%%", 100*r.Loss),
			fmt.Sprintf("%.1f ms", float64(r.Delay)/float64(time.Millisecond)))
	}

	fmt.Fprintf(&b, "\nThe same traffic on one %d Mbit/s link, measured for %v:\n\n", linkRate/qdisc.Mbit, schedule.Measure)
	row("", setups[0].name, setups[1].name, "")
	units := fmt.Sprintf(columns, "Mbit/s", "loss", "delay")
	row("", units, units, "class")
	for i, stream := range streams {
		row(stream.name, cells(results[0][i]), cells(results[1][i]), stream.class)
	}
	b.WriteString(`
Plain FIFO is one tail-drop queue, like a modem's. Full pipeline is qrouter's defaults, plus three rules.
Class: EF is expedited forwarding, AF assured forwarding, BE best effort. The flood is a second host's.
Delay is the median: one way for UDP, and the RTT for TCP. Loss for TCP is the share retransmitted.
`)
	return b.String()
}
