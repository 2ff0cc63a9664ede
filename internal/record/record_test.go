package record

import (
	"bytes"
	"errors"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/router"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// writeRecord has one second in which 90 packets wait 10 ms and 10 are dropped, and flows of 3 and 1 Mbit/s.
func writeRecord(t *testing.T, label string) string {
	dir := t.TempDir()
	r, err := Create(Options{Dir: dir, Label: label}, zerolog.Nop())
	must(t, err)
	var before, now router.Sample
	class := &now.Pipelines[packet.Upload][packet.BestEffort]
	class.Sent = qdisc.Count{Packets: 90, Bytes: 500_000}
	class.Drops[packet.Early] = 8
	class.Waits.Add(10*time.Millisecond, 90)
	now.BlocksOf[packet.Upload][packet.LinkDown-packet.NumCauses] = 2
	now.Variables = []router.Variable{{Class: packet.BestEffort, Name: qdisc.Tokens, Value: 5}, {Class: packet.BestEffort, Name: "=my state", Value: 6}}
	second := period{node: "=edge", end: 1, length: time.Second}
	r.samples.append(sampleLines(second, &before, &now))
	for _, f := range [][]string{{"upload", "a", "3000000"}, {"upload", "b", "1000000"}, {"upload", "ping", "1000"}, {"download", "a", "200000"}} {
		r.flows.append(csvLine(second.cells(f[0], f[1], "tcp", f[1], "server", "be", f[2], "20", "0", "0")))
	}
	r.Close("done")
	return dir
}

func TestTheFiguresFollowFromTheFilesEvenIfTheirLastLinesAreCutOff(t *testing.T) {
	dir := writeRecord(t, "")
	for _, name := range []string{eventsName, samplesName, flowsName} {
		text, err := os.ReadFile(filepath.Join(dir, name))
		must(t, err)
		if name == samplesName && (!bytes.Contains(text, []byte(",'=edge,")) || !bytes.Contains(text, []byte(",5,,'=my_state=6,")) || !bytes.Contains(text, []byte("link_down=2"))) {
			t.Errorf("the samples are\n%s", text)
		}
		must(t, os.WriteFile(filepath.Join(dir, name), append(text, `2.0,"0.1`...), 0o644))
	}
	r, err := readRun(dir)
	must(t, err)
	if len(r.links) != 1 {
		t.Fatalf("the links are %v", r.links)
	}
	for i, want := range []float64{4, 0.8, 10, 10, 10} {
		if got, ok := figures[i].of(r.links["=edge upload"]); !ok || math.Abs(got-want) > want/16 {
			t.Errorf("%s is %v, want %v", figures[i].name, got, want)
		}
	}
}

func TestAComparisonGroupsRepetitionsAndKeepsLabelsText(t *testing.T) {
	const hostile = `</text></svg><script>alert("$x$")</script>`
	path := filepath.Join(t.TempDir(), "page.html")
	text, err := WriteReport(path, writeRecord(t, hostile), writeRecord(t, hostile), writeRecord(t, "<b>"))
	must(t, err)
	page, err := os.ReadFile(path)
	must(t, err)
	if !strings.Contains(text, "4.00 ±0.00") || bytes.Contains(page, []byte("</script>")) || bytes.Contains(page, []byte("<b>")) || !bytes.Contains(page, []byte("&lt;b&gt;</text>")) {
		t.Errorf("%s\n%.3000s", text, page)
	}
	if _, err := WriteReport(path, t.TempDir()); err == nil || !strings.Contains(err.Error(), "is no record") {
		t.Errorf("got %v", err)
	}
}

func TestAFileStopsAtItsLimitWithOneWarning(t *testing.T) {
	var log bytes.Buffer
	set := newFiles(t.TempDir(), zerolog.New(&log))
	f := set.add("lines", 10)
	for _, line := range []string{"one\n", "two\n", "three\n", "4\n"} {
		f.append([]byte(line))
	}
	set.close()
	if text, err := os.ReadFile(f.path); err != nil || string(text) != "one\ntwo\n" || strings.Count(log.String(), "its limit") != 1 {
		t.Errorf("%q, %v; the log has %s", text, err, &log)
	}
}

func TestFlowsWithoutRowsOfTheirOwnCountInTheGoodputAndTakeAwayJainsIndex(t *testing.T) {
	dir := writeRecord(t, "")
	flows, err := os.OpenFile(filepath.Join(dir, flowsName), os.O_APPEND|os.O_WRONLY, 0)
	must(t, err)
	_, err = flows.Write(flowSample{offered: 250_000, dropped: 125_000}.line(period{node: "=edge", end: 1, length: time.Second}, "", "upload", "", otherFlows, "", "", ""))
	must(t, errors.Join(err, flows.Close()))
	r, err := readRun(dir)
	must(t, err)
	goodput, _ := r.links["=edge upload"].goodput()
	if _, hasIndex := r.links["=edge upload"].fairness(); goodput != 5 || hasIndex {
		t.Errorf("goodput %v, Jain's index %v", goodput, hasIndex)
	}
}

func TestASecondRunLeavesARunningRecordAlone(t *testing.T) {
	t.Parallel()
	options := Options{Dir: t.TempDir()}
	for range 2 {
		first, err := Create(options, zerolog.Nop())
		if err != nil {
			t.Fatal(err)
		}
		if _, err := Create(options, zerolog.Nop()); err == nil || !strings.Contains(err.Error(), "another run") {
			t.Errorf("a second run: %v", err)
		}
		first.Close("stopped")
	}
}
