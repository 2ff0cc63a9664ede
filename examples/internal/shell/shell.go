// Package shell lets the examples for the shell be tests too.
package shell

import (
	"context"
	"os"
	"os/exec"
	"regexp"
	"testing"
	"time"
)

// RunLab builds qrouter, runs `qrouter lab -- ./run`, and checks that its output matches each regular expression.
func RunLab(t *testing.T, wants ...string) {
	t.Helper()
	dir := t.TempDir()
	if out, err := exec.Command("go", "build", "-C", "../..", "-o", dir, "./cmd/qrouter").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	t.Setenv("PATH", dir+":"+os.Getenv("PATH")+":/usr/sbin:/sbin")
	ctx, cancel := context.WithTimeout(t.Context(), 4*time.Minute)
	defer cancel()
	out, err := exec.CommandContext(ctx, "qrouter", "lab", "--", "./run").CombinedOutput()
	t.Logf("\n%s", out)
	if err != nil {
		t.Error(err)
	}
	for _, want := range wants {
		if !regexp.MustCompile(want).Match(out) {
			t.Errorf("the output lacks %s", want)
		}
	}
}
