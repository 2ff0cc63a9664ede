package control

import (
	"qrouter/internal/service"
	"qrouter/packet"
	"qrouter/qdisc"
)

// Line is what is known of the line beyond the WAN. A figure that has not been measured is left out.
type Line struct {
	State                 service.LineState `json:"state"`
	Verdict               string            `json:"verdict"`
	IdleRTTMillis         float64           `json:"idle_rtt_ms,omitempty"`
	AddedMillis           *float64          `json:"added_latency_ms,omitempty"`
	SuggestedUploadBits   qdisc.Rate        `json:"suggested_upload_bits_per_second,omitempty"`
	SuggestedDownloadBits qdisc.Rate        `json:"suggested_download_bits_per_second,omitempty"`
}

func lineOf(l service.Line) Line {
	shown := Line{
		State: l.State, Verdict: l.Verdict, IdleRTTMillis: milliseconds(l.IdleRTT),
		SuggestedUploadBits: l.SuggestedRates[packet.Upload], SuggestedDownloadBits: l.SuggestedRates[packet.Download],
	}
	if l.HasAddedLatency {
		shown.AddedMillis = new(milliseconds(l.AddedLatency))
	}
	return shown
}

func collectLine(e emitter, l service.Line) {
	if l.IdleRTT > 0 {
		e.gauge("line_idle_rtt_seconds", "The RTT beyond the WAN without load.", l.IdleRTT.Seconds())
	}
	if l.HasAddedLatency {
		e.gauge("line_added_latency_seconds", "What the latest load has added to the RTT beyond the WAN.", l.AddedLatency.Seconds())
	}
	bufferbloat := 0.0
	for d, rate := range l.SuggestedRates {
		if rate > 0 {
			bufferbloat = 1
			e.with("direction", packet.Direction(d).String()).gauge("line_suggested_bytes_per_second", "The rate at which the queue would form in the router.", float64(rate)/8)
		}
	}
	e.gauge("line_bufferbloat", "1 if the queue forms in the modem.", bufferbloat)
}
