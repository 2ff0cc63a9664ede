package config

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
)

func writeFile(t *testing.T, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestFlagsWinOverADirectionOverLinkOverItsProfile(t *testing.T) {
	path := writeFile(t, t.TempDir(), "c.toml", twoSides+"[link]\nprofile = 'lte'\nloss = '2%'\n[upload]\nloss = '3%'\nrate = '1mbit'")
	cfg, err := LoadExec(ExecOptions{Path: path, Flags: map[string]string{"delay": "2ms"}})
	if err != nil {
		t.Fatal(err)
	}
	up, down := cfg.Router.Pipelines[packet.Upload], cfg.Router.Pipelines[packet.Download]
	if up.Shaper.Rate != qdisc.Mbit || down.Shaper.Rate != 30*qdisc.Mbit || up.Line.Loss != 0.03 || down.Line.Loss != 0.02 ||
		cfg.RoundTrip() != 4*time.Millisecond || up.Line.Jitter != 2*time.Millisecond {
		t.Errorf("upload %+v %+v, download %+v %+v", up.Shaper, up.Line, down.Shaper, down.Line)
	}
	if _, err := LoadExec(ExecOptions{Flags: map[string]string{"loss": "1"}}); err == nil || !strings.HasPrefix(err.Error(), `--loss: "1" may be`) {
		t.Errorf("a bad flag gives %v", err)
	}
}

func TestEveryProfileIsValidAndDocumented(t *testing.T) {
	doc, err := os.ReadFile("../../docs/reference/link-emulation.md")
	if err != nil {
		t.Fatal(err)
	}
	for name, profile := range profiles {
		mustParse(t, twoSides+"[link]\nprofile = '"+name+"'")
		_, row, _ := strings.Cut(string(doc), "| `"+name+"` |")
		row, _, _ = strings.Cut(row, "\n")
		values := profile.rates[:]
		for _, value := range profile.shared {
			values = append(values, value.(string))
		}
		if slices.ContainsFunc(values, func(v string) bool { return !strings.Contains(row, " "+v+" ") }) {
			t.Errorf("%s has %v, the docs say %q", name, values, row)
		}
	}
}

func TestTraceFiles(t *testing.T) {
	dir := t.TempDir()
	config := writeFile(t, dir, "c.toml", twoSides+"[link]\nrate = '1mbit'\n[upload]\ntrace = 'cell'")
	writeFile(t, dir, "cell", "\ufeff0\r\n 3\r\n\r\n3\r\n")
	cfg, err := Load(config)
	if err != nil {
		t.Fatal(err)
	}
	if shaper := cfg.Router.Pipelines[packet.Upload].Shaper; !slices.Equal(shaper.Trace, qdisc.Trace{0, 3e6, 3e6}) || shaper.Rate != 0 {
		t.Errorf("%+v", shaper)
	}
	for text, want := range map[string]string{
		"1\n2.5\n": `cell:2: "2.5" is not a whole number`,
		"1\n5\n4":  "cell:3: 4 is less than the 5 before it",
		"0\n0\n":   "has no time above 0",
	} {
		writeFile(t, dir, "cell", text)
		if _, err := Load(config); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "c.toml:10: upload.trace") {
			t.Errorf("%q: %v", text, err)
		}
	}
}
