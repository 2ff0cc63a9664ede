package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// run returns what the command prints, and then its error.
func run(args ...string) string {
	var out strings.Builder
	root := rootCommand()
	root.SetArgs(args)
	root.SetOut(&out)
	root.SetErr(&out)
	if err := root.Execute(); err != nil {
		out.WriteString("error: " + err.Error())
	}
	return out.String()
}

func TestWhatANewcomerTypesFirst(t *testing.T) {
	const example = "../config.toml.example"
	for line, want := range map[string]string{
		"--version":                  run("version"),
		"check " + example:           "the configuration is valid\n",
		"check a.toml -c " + example: "not both",
		"check missing.toml":         "missing.toml: no such file",
		"__complete set upload.":     "upload.rate=\n",
		"statu":                      "did you mean `qrouter status`?",
		"rule delete x":              "error: unknown command \"delete\": did you mean `qrouter rule remove`?",
		"run home.toml":              "write -c home.toml",
		"lab home.toml":              "write -c home.toml",
		"exec --latency 1ms":         "did you mean --delay?",
		"":                           "Run a gateway:",
	} {
		if got := run(strings.Fields(line)...); !strings.Contains(got, want) {
			t.Errorf("qrouter %s: no %q in:\n%s", line, want, got)
		}
	}
	if got := run("log"); strings.Contains(got, "did you mean") {
		t.Error(got)
	}
}

func TestManPagesHaveTheHelp(t *testing.T) {
	dir := t.TempDir()
	if got := run("man", dir); got != "" {
		t.Fatal(got)
	}
	for page, want := range map[string]string{"qrouter.8": "/etc/qrouter/config.toml", "qrouter-exec.8": `"RATE"`, "qrouter-down.8": "[state]", "qrouter-rule-add.8": "--name"} {
		text, err := os.ReadFile(filepath.Join(dir, page))
		if err != nil || !strings.Contains(string(text), want) {
			t.Errorf("%s lacks %q (%v):\n%s", page, want, err, text)
		}
	}
}
