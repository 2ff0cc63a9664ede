package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"qrouter/e2e/rig"
	results "qrouter/internal/report"
)

func runExperiment(t *testing.T, args ...string) (dir string, found []results.Result) {
	t.Helper()
	dir = t.TempDir()
	p := rig.Start(t, append([]string{rig.Binary, "experiment", "--short", "--out", dir}, args...)...)
	p.Timeout = 4 * rig.Timeout
	p.Succeed()
	raw, err := os.ReadFile(filepath.Join(dir, "results.json"))
	rig.Must(t, err)
	rig.Must(t, json.Unmarshal(raw, &found))
	return dir, found
}

func TestShortExperimentsShowThePapersOrderings(t *testing.T) {
	dir, found := runExperiment(t, "all")
	if len(found) != 6 {
		t.Fatalf("%d experiments", len(found))
	}
	for _, result := range found {
		orderings := 0
		for _, claim := range result.Claims {
			if claim.Ordering {
				orderings++
				if !claim.Holds {
					t.Errorf("%s: %s But: %s", result.Name, claim.Text, claim.Found)
				}
			}
		}
		if orderings == 0 {
			t.Errorf("%s claims no ordering", result.Name)
		}
	}
	for name, want := range map[string]string{"report.html": `<img src="data:image/svg`, "results.csv": "fuzzy-wrr,case2,"} {
		if raw, err := os.ReadFile(filepath.Join(dir, name)); err != nil || !strings.Contains(string(raw), want) || strings.Contains(string(raw), "http:") {
			t.Errorf("%s lacks %q, or is not self-contained (%v)", name, want, err)
		}
	}
}

func TestAnExperimentRunsOnTheUsersConfig(t *testing.T) {
	_, found := runExperiment(t, "fuzzy-wrr", "-c", rig.WriteConfig(t, "[scheduler]\ntype = 'priority'\norder = 'be, ef, af4, af3, af2, af1'"))
	table := found[0].Tables[0]
	if table.Mean("your config", "DE") != 0 || table.Mean("your config", "AF1") < 50 {
		t.Errorf("best effort loses %s and AF1 %s", table.Show("your config", "DE"), table.Show("your config", "AF1"))
	}
}

func TestTheDefaultConfigProtectsEFAndAF4FromSixUDPStreams(t *testing.T) {
	l := rig.NewLab(t, "[upload]\nrate = '25mbit'")
	// The streams offer 29.5 Mbit/s, so 15% of it has to go. Best effort bears the most, about 55%
	// of its own, and AF1 to AF3 lose 13 to 19%. Each stream starts with a datagram that is not sent
	// again, so those that may lose go first.
	streams := []struct {
		dscp             int
		mbits            float64
		minLoss, maxLoss float64 // percent
	}{
		{dscp: 0, mbits: 3.5, minLoss: 10, maxLoss: 80},
		{dscp: 10, mbits: 4.25, maxLoss: 35},
		{dscp: 18, mbits: 4.25, maxLoss: 35},
		{dscp: 26, mbits: 4.5, maxLoss: 35},
		{dscp: 34, mbits: 2, maxLoss: 5},
		// A sender that the machine has paused catches up in a burst, which overflows EF's short queue. A FIFO would lose 15%.
		{dscp: 46, mbits: 11, maxLoss: 10},
	}
	var transfers []rig.Transfer
	for _, s := range streams {
		transfers = append(transfers, l.Iperf(fmt.Sprintf("-u -l 972 -w 1M -t 6 -b %vM --dscp %d", s.mbits*0.972, s.dscp)))
	}
	for i, s := range streams {
		// The receiver counts up to the last datagram that arrived, so a stream that was cut off would seem to lose nothing.
		end := transfers[i].Client.IperfReport().End
		if end.Received.Packets <= end.Sent.Packets/2 {
			t.Fatalf("DSCP %d ends at datagram %d of %d", s.dscp, end.Received.Packets, end.Sent.Packets)
		}
		loss := 100 * float64(end.Received.LostPackets) / float64(end.Received.Packets)
		t.Logf("DSCP %d loses %.1f%%", s.dscp, loss)
		if loss < s.minLoss || loss > s.maxLoss {
			t.Errorf("DSCP %d should lose %v to %v%%", s.dscp, s.minLoss, s.maxLoss)
		}
	}
}

// Not parallel: the shedding of layers depends on time.
func TestRTCPReportsShedALayerOfRealRTP(t *testing.T) {
	settings := rig.BothWays("10mbit") + "[class.af4]\nqueue = 'layered'\n"
	for layer := range 2 {
		settings += fmt.Sprintf("[[rule]]\nremote_port = %d\ndscp = 'AF41'\nsession = 'talk'\nlayer = %d\n", 6000+layer, 1+layer)
	}
	l := rig.NewLab(t, settings)
	sender := l.Client.UDP(rig.ClientIP + ":5000")
	control := l.Server.UDP(rig.ServerIP + ":6100")
	receivers := [...]rig.UDPSocket{l.Server.UDP(rig.ServerIP + ":6000"), l.Server.UDP(rig.ServerIP + ":6001")}
	seq := uint16(0)
	play := func() { // the top layer first, so that it has had its chance when the base arrives
		seq++
		for _, layer := range []int{1, 0} {
			b, err := (&rtp.Packet{Header: rtp.Header{Version: 2, PayloadType: 96, SSRC: uint32(100 + layer), SequenceNumber: seq}, Payload: make([]byte, 500)}).Marshal()
			rig.Must(t, err)
			sender.Send(receivers[layer].LocalAddr().String(), b)
		}
		receivers[0].Receive()
	}
	report := func(lost uint8) {
		b, err := rtcp.Marshal([]rtcp.Packet{
			&rtcp.ReceiverReport{SSRC: 1, Reports: []rtcp.ReceptionReport{{SSRC: 101, FractionLost: lost, LastSequenceNumber: uint32(seq)}}},
			rtcp.NewCNAMESourceDescription(1, "receiver"),
		})
		rig.Must(t, err)
		control.Send(rig.PublicIP+":5000", b)
		sender.Receive()
	}
	sender.Send(rig.ServerIP+":6100", nil) // creates the mapping for the reports

	for _, lost := range []uint8{0, 64} {
		play()
		receivers[1].Receive()
		report(lost)
	}
	play()
	rig.Must(t, receivers[1].SetDeadline(time.Now().Add(100*time.Millisecond)))
	if _, err := receivers[1].Read(make([]byte, 1)); err == nil || l.Router.Finish()["upload af4"].Drops["shed"] != 1 {
		t.Error("the top layer still passes")
	}
}
