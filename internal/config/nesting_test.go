package config

import (
	"strings"
	"testing"
	"time"

	"github.com/BurntSushi/toml"
)

func TestDeepOrHugeFilesAreRefusedBeforeTheyAreParsed(t *testing.T) {
	const many = 300_000
	repeat := func(text string) string { return strings.Repeat(text, many) }
	for name, c := range map[string]struct{ text, want string }{
		"arrays":                {"x = " + repeat("[") + repeat("]"), ":7: is nested too deeply"},
		"arrays on many lines":  {"x = " + repeat("[\n"), "is nested too deeply"},
		"arrays with items":     {"x = " + repeat("[1, ']', "), "is nested too deeply"},
		"inline tables":         {"x = " + repeat("{a = "), "is nested too deeply"},
		"both":                  {"x = " + repeat("[{b = 1, a = "), "is nested too deeply"},
		"a dotted key":          {repeat("a.") + "a = 1", "is nested too deeply"},
		"a quoted dotted key":   {repeat(`"=" . `) + "a = 1", "is nested too deeply"},
		"a heading":             {"[" + repeat("a.") + "a]", "is nested too deeply"},
		"an array's heading":    {"[[" + repeat("a.") + "a]]", "is nested too deeply"},
		"a heading and a key":   {"[a.a.a.a.a.a.a.a.a]\nb.b.b.b.b.b.b.b.b = 1", ":8: is nested too deeply"},
		"behind strings":        {`s = """a\""""" # '` + "\nt = '\\'\nx = " + repeat("["), ":9: is nested too deeply"},
		"a long heading":        {"[" + repeat("a") + "]", "a key of more than 256 bytes"},
		"a million array items": {"x = [" + repeat("1,1,1,1,") + "]", "keys and values"},
	} {
		_, err := Parse("test.toml", []byte(twoSides+c.text))
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: %.200v", name, err)
		}
	}
}

func TestBracketsAndDotsInStringsAndCommentsDoNotCount(t *testing.T) {
	noise := strings.Repeat("[{a.", 100)
	text := "# " + noise + "\n[a.b] # " + noise + "\nc = '" + noise + "'\nd = \"\\\"" + noise + "\"\ne = '''\n" + noise + "'''\n" +
		"f = [" + strings.Repeat("[1.5], {g.h = 2.5},\n", 100) + "]\ng" + strings.Repeat(" ", 400) + "= {\n# " + noise + "\nh = 1}\n"
	if _, err := parseFile("test.toml", []byte(text)); err != nil {
		t.Error(err)
	}
}

func TestSetRefusesDeepValuesAndKeys(t *testing.T) {
	for want, change := range map[string]Change{
		"nested too deeply": {Set: Keys{"rule.a.port": strings.Repeat("[", 500_000)}},
		"is not a key":      {Set: Keys{strings.Repeat("a.", 10_000) + "a": "1"}},
		"at most 4096 keys": {Unset: make([]string, 100_000)},
	} {
		_, err := Overrides{}.With(change, "", time.Time{})
		if err == nil || !strings.Contains(err.Error(), want) || len(err.Error()) > 1000 {
			t.Errorf("want %q, got %.1000v", want, err)
		}
	}
}

func depthOf(value any) (depth int) {
	switch v := value.(type) {
	case tree:
		for _, inner := range v {
			depth = max(depth, 1+depthOf(inner))
		}
	case []tree:
		for _, inner := range v {
			depth = max(depth, depthOf(inner))
		}
	case []any:
		for _, inner := range v {
			depth = max(depth, 1+depthOf(inner))
		}
	}
	return depth
}

// FuzzNesting checks that the scanner sees every level that the parser builds.
func FuzzNesting(f *testing.F) {
	f.Add("[a.b.c.d]\ne.f = [[[{g.h.i = [[[{j.k = [1]}]]]}]]] # ]\n")
	f.Add("a = \"\"\"x\\\"\"\"\"\n[[b.'c.d']]\ne = [[[[[[[[[[[[['[']]]]]]]]]]]]]")
	f.Fuzz(func(t *testing.T, text string) {
		if checkNesting(text) != nil {
			return
		}
		var parsed tree
		if _, err := toml.Decode(text, &parsed); err == nil && depthOf(parsed) > maxDepth {
			t.Errorf("%d levels have passed", depthOf(parsed))
		}
	})
}
