package queue

import "qrouter/qdisc"

// These implement qdisc.Inspectable. An average is that of the latest arrival.

// at returns Pb for an average, or 0 or 1 beside the ramp.
func (r Ramp) at(avg float64) float64 {
	if avg >= r.Max {
		return 1
	}
	return max(r.MaxP*(avg-r.Min)/(r.Max-r.Min), 0)
}

func (q *managed) inspectRamp(ramp Ramp, avg float64, report func(string, float64)) {
	report(qdisc.QueueAverage, avg/q.scale)
	report(qdisc.DropProbability, ramp.at(avg-q.reserved()))
}

func (q *red) Inspect(report func(string, float64)) { q.inspectRamp(q.dropper.Ramp, q.avg, report) }

func (q *fred) Inspect(report func(string, float64)) { q.inspectRamp(q.dropper.Ramp, q.avg, report) }

func (q *mfred) Inspect(report func(string, float64)) {
	q.inspectRamp(q.dropper.Ramp, q.tcp.avg+q.udp.avg, report)
	report("udp_average", q.udp.avg/q.scale)
}

func (q *rio) Inspect(report func(string, float64)) {
	q.inspectRamp(q.out.Ramp, q.allAvg, report)
	report("green_average", q.greenAvg/q.scale)
}

func (q *fqa) Inspect(report func(string, float64)) { report(qdisc.QueueAverage, q.avg/q.scale) }

func (q *blue) Inspect(report func(string, float64)) { report(qdisc.DropProbability, q.probability) }

func (q *orange) Inspect(report func(string, float64)) { report(qdisc.DropProbability, q.probability) }
