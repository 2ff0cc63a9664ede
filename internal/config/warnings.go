package config

import (
	"fmt"
	"slices"
)

// keyWarning is about a key that was given.
type keyWarning struct {
	source *source
	key    string
	// text follows the key's name. It is empty if the key has an effect after all.
	text string
}

// warnUnless warns of a key that is given and has no effect. A key that both directions read
// gets the warning only if it has no effect in either.
func (t *table) warnUnless(hasEffect bool, key, why string) {
	_, in, found := t.find(key)
	isImplied := slices.ContainsFunc(in.path, func(s step) bool { return s.key == "profile" }) || in.isNetemLine()
	if !found || isImplied {
		return
	}
	i := slices.IndexFunc(t.doc.effects, func(e keyWarning) bool { return e.source == in && e.key == key })
	if i < 0 {
		i = len(t.doc.effects)
		t.doc.effects = append(t.doc.effects, keyWarning{in, key, "has no effect " + why})
	}
	if hasEffect {
		t.doc.effects[i].text = ""
	}
}

// warnf warns of a key that does something other than its author may expect. If a netem line has given it, the
// warning is about that line.
func (t *table) warnf(key, format string, args ...any) {
	if t.isFromNetem(key) {
		key = "netem"
	}
	_, in, _ := t.find(key)
	warning := keyWarning{in, key, fmt.Sprintf(format, args...)}
	if !slices.Contains(t.doc.surprises, warning) {
		t.doc.surprises = append(t.doc.surprises, warning)
	}
}

// warnings returns those of warnUnless and warnf.
func (d *document) warnings() (warnings []string) {
	files := map[string]*positions{}
	all := slices.DeleteFunc(slices.Concat(d.effects, d.surprises), func(w keyWarning) bool { return w.text == "" })
	for _, w := range all[:min(len(all), maxProblems)] {
		at := problem{layer: w.source.layer, path: w.source.path.to(w.key, 0)}.located(files)
		warnings = append(warnings, at.place()+" "+w.text)
	}
	if len(all) > maxProblems {
		warnings = append(warnings, fmt.Sprintf("%d more keys have no effect, or not the one that they seem to", len(all)-maxProblems))
	}
	return warnings
}
