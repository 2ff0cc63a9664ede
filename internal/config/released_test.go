package config

import (
	"os"
	"slices"
	"strings"
	"testing"

	"qrouter/qdisc"
)

// testdata/released has the examples of commit 31e9f7b, and what its `check --print` made of them.
func TestReleasedConfigsOpenWhole(t *testing.T) {
	for _, name := range []string{"example", "gateway", "lab"} {
		if _, err := Load("testdata/released/" + name + ".toml"); err != nil {
			t.Error(err)
		}
		path := "testdata/released/" + name + ".printed"
		cfg, err := Load(path)
		if err != nil {
			t.Fatal(err)
		}
		printed, _ := os.ReadFile(path) // Load has read it
		then, now := strings.Split(string(printed), "\n\n"), strings.Split(cfg.TOML(), "\n\n")
		if len(then) != len(now) {
			t.Fatalf("%s: %d tables have become %d", name, len(then), len(now))
		}
		for i, table := range then {
			for line := range strings.SplitSeq(strings.TrimSpace(table), "\n") {
				if !slices.Contains(strings.Split(now[i], "\n"), line) {
					t.Errorf("%s: %q is gone from:\n%s", name, line, now[i])
				}
			}
		}
		// It names every queue and scheduler, so none of the later defaults may apply.
		for _, pipeline := range cfg.Router.Pipelines {
			isolated := func(c qdisc.ClassConfig) bool { return c.Isolate != qdisc.NoIsolation }
			if pipeline.HostShare != 0 || pipeline.Shaper.CountDrops || name != "gateway" && slices.ContainsFunc(pipeline.Classes[:], isolated) {
				t.Errorf("%s: %+v", name, pipeline)
			}
		}
	}
}
