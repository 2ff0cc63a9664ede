// Package diffserv is an example for the shell: see net.toml and run.
package diffserv

import (
	"os"
	"os/exec"
	"regexp"
	"testing"
)

func TestTheCallLosesNothingInEitherDomain(t *testing.T) {
	dir := t.TempDir()
	if out, err := exec.Command("go", "build", "-C", "../..", "-o", dir, "./cmd/qrouter").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	t.Setenv("PATH", dir+":"+os.Getenv("PATH")+":/usr/sbin:/sbin")
	out, err := exec.Command("qrouter", "lab", "--", "./run").CombinedOutput()
	t.Logf("\n%s", out)
	const (
		sendsWithoutDrops = ` .* \S+/\S+/\S+ +\d{2,} +0 *\n`
		sendsWithDrops    = ` .* \S+/\S+/\S+ +\d{3,} .*(early|forced|overflow)`
	)
	for _, want := range []string{
		` 0/\d{2,} \(0%\)`,
		`SUM.* [0-4]\.\d+ Mbits/sec`,
		`\nef` + sendsWithoutDrops,
		`\naf1` + sendsWithDrops,
	} {
		if err != nil || !regexp.MustCompile(want).Match(out) {
			t.Errorf("no %s; %v", want, err)
		}
	}
}
