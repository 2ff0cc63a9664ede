package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
)

func TestChokeWorksWithSetStatusAndTheRecordBesideMFRED(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("PATH", dir+":"+os.Getenv("PATH")+":/usr/sbin:/sbin")
	out, err := exec.Command("sh", "-ec", `
		go build -o "$0/qrouter" .
		qrouter lab -- sh -ec 'qrouter set edge class.be.threshold=12; qrouter status edge; ! qrouter set edge class.be.threshold=0'
		qrouter lab --sweep edge.class.be.queue=choke,mfred --record "$0" -- ./run`, dir).CombinedOutput()
	t.Logf("\n%s", out)
	page, _ := os.ReadFile(filepath.Join(dir, "run-001", "report.html")) // the check below fails without it
	for _, want := range []string{`\nbe +choke`, `threshold: "0" is not`, `queue=choke +\d`, `queue=mfred +\d`, `state: matches`} {
		if err != nil || !regexp.MustCompile(want).Match(append(out, page...)) {
			t.Errorf("no %s; %v", want, err)
		}
	}
}
