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
	results "qrouter/internal/papers/report"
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
				if orderings++; !claim.Holds {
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
	if table := found[0].Tables[0]; table.Mean("your config", "DE") != 0 || table.Mean("your config", "AF1") < 50 {
		t.Errorf("best effort loses %s and AF1 %s", table.Show("your config", "DE"), table.Show("your config", "AF1"))
	}
}

func TestTheDefaultConfigProtectsEFAndAF4FromSixUDPStreams(t *testing.T) {
	l := rig.NewLab(t, "[upload]\nrate = '25mbit'")
	// Each starts with a datagram that is not sent again, so those that may lose go first.
	streams := []struct {
		dscp        int
		mbits, most float64
		rig.Transfer
	}{{0, 3.5, 80, rig.Transfer{}}, {10, 4.25, 100, rig.Transfer{}}, {18, 4.25, 100, rig.Transfer{}}, {26, 4.5, 100, rig.Transfer{}}, {34, 2, 5, rig.Transfer{}}, {46, 11, 4, rig.Transfer{}}}
	for i, s := range streams {
		streams[i].Transfer = l.Iperf(fmt.Sprintf("-u -l 972 -w 1M -t 6 -b %vM --dscp %d", s.mbits*0.972, s.dscp))
	}
	for _, s := range streams {
		sum := s.Client.IperfReport().End.Received
		loss := 100 * float64(sum.LostPackets) / float64(sum.Packets)
		if t.Logf("DSCP %d loses %.1f%%", s.dscp, loss); loss > s.most || s.dscp == 0 && loss < 10 {
			t.Errorf("DSCP %d may lose %v%%", s.dscp, s.most)
		}
	}
}

func TestRTCPReportsShedALayerOfRealRTP(t *testing.T) {
	settings := rig.BothWays("10mbit") + "[class.af4]\nqueue = 'layered'\n"
	for layer := range 2 {
		settings += fmt.Sprintf("[[rule]]\nremote_port = %d\ndscp = 'AF41'\nsession = 'talk'\nlayer = %d\n", 6000+layer, 1+layer)
	}
	l := rig.NewLab(t, settings)
	sender, control := l.Client.UDP(rig.ClientIP+":5000"), l.Server.UDP(rig.ServerIP+":6100")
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
	sender.Send(rig.ServerIP+":6100", nil) // opens the way for the reports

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
