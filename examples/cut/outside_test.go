package cut

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// The docs' commands and their test, in a module that is not in the checkout.
func TestAnotherModuleCanDependOnTheLab(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	checkout, err := filepath.Abs("../..")
	must(err)
	page, err := os.ReadFile(checkout + "/docs/how-to/lab.md")
	must(err)
	source, err := os.ReadFile("cut_test.go")
	must(err)
	shown := regexp.MustCompile("(?s)```go\n(.*?)```").FindSubmatch(page)[1]
	if !strings.Contains(string(source), string(shown)) || strings.Count(string(shown), "\n") > 20 {
		t.Errorf("the docs must show cut_test.go, in at most 20 lines:\n%s", shown)
	}
	dir := t.TempDir()
	must(os.WriteFile(dir+"/cut_test.go", source, 0o644))
	commands := regexp.MustCompile("(?s)```sh\n(go mod edit.*?)```").FindSubmatch(page)[1]
	cmd := exec.Command("sh", "-ec", "go mod init example.org/app\n"+strings.ReplaceAll(string(commands), "../qrouter", checkout))
	// it fetches go.mod files that a build does not
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), "GOSUMDB=off")
	if out, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(out), "ok  \texample.org/app") {
		t.Errorf("%v\n%s", err, out)
	}
}
