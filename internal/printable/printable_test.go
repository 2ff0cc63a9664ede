package printable

import "testing"

func TestControlCharactersAreEscaped(t *testing.T) {
	for text, want := range map[string][2]string{
		"café 1":    {"café 1", "café 1"},
		"a\nb":      {`"a\nb"`, "a\nb"},
		"\x1b[2J\r": {`"\x1b[2J\r"`, `\x1b[2J\r`},
		"a\u202eb":  {`"a\u202eb"`, `a\u202eb`},
		"\x9b2J":    {`"\x9b2J"`, "\ufffd2J"},
	} {
		if got := [2]string{Word(text), Lines(text)}; got != want {
			t.Errorf("%q: %q", text, got)
		}
	}
}
