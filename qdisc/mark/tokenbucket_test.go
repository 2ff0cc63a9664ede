package mark

import (
	"testing"
	"time"

	"qrouter/qdisc"
)

func TestTokenBucketSavesUpOnlyItsDepth(t *testing.T) {
	m := TokenBucket{Contract: 400 * qdisc.Kbit, Depth: 2 * paperPacket, MaxUsers: 1}.NewMarker(qdisc.Env{})
	got := burst(m, "", 3, 0) + burst(m, "", 2, perPacket) + burst(m, "", 3, time.Hour)
	if got != "ggr"+"gr"+"ggr" {
		t.Error(got)
	}
}
