package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"
	"github.com/agnivade/levenshtein"
)

// tree is a TOML table as the parser returns it. Its values get their types in table.go.
type tree = map[string]any

// step leads to a key, and in an array of tables to one of them.
type step struct {
	key  string
	item int // counted from 1; 0 outside an array
}

type path []step

func (p path) to(key string, item int) path { return append(slices.Clone(p), step{key, item}) }

func (p path) String() string {
	names := make([]string, len(p))
	for i, s := range p {
		if names[i] = s.key; s.item > 0 {
			names[i] += fmt.Sprintf("[%d]", s.item)
		}
	}
	return strings.Join(names, ".")
}

// source is one table of the file, and the keys that have been looked for in it.
type source struct {
	path   path
	values tree
	asked  map[string]bool
	// unused has the keys that another choice of algorithm would look for.
	unused map[string]bool
}

type problem struct {
	path    path
	message string
	line    int
}

// document is a file being read.
type document struct {
	name     string
	lines    []string
	sources  map[string]*source
	sections []*section
	problems []problem
}

func newDocument(name, text string) (root *table, err error) {
	doc := &document{name: name, lines: strings.SplitAfter(text, "\n"), sources: map[string]*source{}}
	values := tree{}
	if _, err := toml.Decode(text, &values); err != nil {
		return nil, doc.syntaxError(err)
	}
	return &table{doc: doc, sources: []*source{doc.source(nil, values)}, out: &section{}}, nil
}

func (d *document) source(at path, values tree) *source {
	if d.sources[at.String()] == nil {
		d.sources[at.String()] = &source{path: at, values: values, asked: map[string]bool{}, unused: map[string]bool{}}
	}
	return d.sources[at.String()]
}

func (d *document) complain(at path, message string) {
	// A table that both directions use is read twice.
	if !slices.ContainsFunc(d.problems, func(p problem) bool { return slices.Equal(p.path, at) }) {
		d.problems = append(d.problems, problem{path: at, message: message})
	}
}

func (d *document) syntaxError(err error) error {
	var syntax toml.ParseError
	if !errors.As(err, &syntax) {
		return fmt.Errorf("%s: %w", d.name, err)
	}
	number := min(max(syntax.Position.Line, 1), len(d.lines))
	line := strings.TrimSpace(d.lines[number-1])
	message := fmt.Sprintf("%s:%d: %s\n    %.200s", d.name, number, syntax.Message, line)
	key, value, _ := strings.Cut(line, "=")
	value, _, _ = strings.Cut(value, "#")
	if value = strings.Trim(value, " \t“”„‘’"); value != "" && !strings.ContainsAny(value, `"'[{`) {
		message += fmt.Sprintf("\nput text in straight quotes: %s = %.200q", strings.TrimSpace(key), value)
	}
	return errors.New(message)
}

// maxProblems keeps a wrong file from filling the screen.
const maxProblems = 20

// finish adds the keys that nobody looked for to the problems, and returns them all.
func (d *document) finish() error {
	for _, name := range slices.Sorted(maps.Keys(d.sources)) {
		s := d.sources[name]
		for _, key := range slices.Sorted(maps.Keys(s.values)) {
			if !s.asked[key] && len(d.problems) <= maxProblems {
				d.complain(s.path.to(key, 0), d.explainStray(s, key))
			}
		}
	}
	shown := d.problems[:min(len(d.problems), maxProblems)]
	for i := range shown {
		shown[i].line = d.lineOf(shown[i].path)
	}
	slices.SortStableFunc(shown, func(a, b problem) int { return a.line - b.line })
	var errs []error
	for _, p := range shown {
		place := d.name
		if p.line > 0 {
			place += fmt.Sprintf(":%d", p.line)
		}
		if place += ": " + p.path.String(); p.path[0].key == flagsKey {
			place = "--" + p.path[1].key
		}
		errs = append(errs, fmt.Errorf("%s: %s", place, p.message))
	}
	if len(d.problems) > maxProblems {
		errs = append(errs, fmt.Errorf("%s: there are more problems", d.name))
	}
	return errors.Join(errs...)
}

// synonyms are what other tools call our keys.
var synonyms = map[string]string{
	"src": "lan", "source": "lan", "dst": "remote", "destination": "remote",
	"sport": "lan_port", "src_port": "lan_port", "dport": "remote_port", "dst_port": "remote_port",
	"bandwidth": "rate", "protocol": "proto", "ingress": "count_drops", "namespace": "netns", "gateway": "via",
}

func (d *document) explainStray(s *source, key string) string {
	if s.unused[key] {
		return "has no effect with the algorithms chosen here: remove it, or choose one that uses it"
	}
	meant := synonyms[key]
	if !s.asked[meant] {
		known := maps.Clone(s.asked)
		maps.Copy(known, s.unused)
		meant = nearest(key, slices.Sorted(maps.Keys(known)))
	}
	for _, section := range d.sections {
		if home := d.sources[section.path.String()]; home != nil && home.asked[key] {
			return fmt.Sprintf("unknown key here: it belongs under a heading such as %s; the nearest key here is %q", section.heading(), meant)
		}
	}
	return fmt.Sprintf("unknown key: did you mean %q?", meant)
}

func nearest(word string, known []string) string {
	word = strings.ToLower(word)
	if longer := slices.DeleteFunc(slices.Clone(known), func(k string) bool { return !strings.Contains(k, word) }); len(word) > 3 && len(longer) > 0 {
		known = longer
	}
	return slices.MinFunc(known, func(a, b string) int {
		return levenshtein.ComputeDistance(word, a) - levenshtein.ComputeDistance(word, b)
	})
}
