package mark

import (
	"math"
	"testing"

	"qrouter/qdisc"
)

func TestREDPGoesByItsLevel(t *testing.T) {
	m := REDP{Contract: 4 * qdisc.Mbit, Low: 15, High: 45, Depth: 60, MaxP: 0.5}.NewMarker(qdisc.Env{}).(*redp)
	for tokens, want := range map[float64][2]float64{0: {0.5, 0}, 6: {0.3, 0}, 15: {}, 45: {}, 51: {0, 0.2}, 60: {0, 0.5}} {
		m.tokens = tokens
		if math.Abs(m.demotion()-want[0])+math.Abs(m.promotion()-want[1]) > 1e-9 {
			t.Errorf("with %v tokens: demotes %v and promotes %v, want %v", tokens, m.demotion(), m.promotion(), want)
		}
	}
}
