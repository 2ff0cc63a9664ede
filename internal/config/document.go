package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"qrouter/internal/printable"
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
		names[i] = printable.Word(s.key)
		if s.item > 0 {
			names[i] += fmt.Sprintf("[%d]", s.item)
		}
	}
	return strings.Join(names, ".")
}

// source is one table of a layer, and the keys that have been looked for in it.
type source struct {
	layer  *Layer
	depth  int // of the layer; 0 is the one that wins
	path   path
	values tree
	asked  map[string]bool
	// unused has the keys that another choice of algorithm would look for.
	unused map[string]bool
}

// location is a path in the layer of that depth.
type location struct {
	depth int
	path  string
}

type problem struct {
	layer   *Layer
	path    path
	message string
	line    int
}

// document is a stack of layers being read.
type document struct {
	sources  map[location]*source
	sections []*section
	problems []problem
	faulty   map[location]bool
	// These are what warnUnless and warnf have found.
	effects, surprises []keyWarning
	// ignoresLiftedClasses is set where the class keys below a layer that lifts the rate are left out.
	ignoresLiftedClasses bool
	// keysChecked is set where a part of the layers is read a second time, so that no key is unknown.
	keysChecked bool
}

// newDocument returns the root table of the layers, of which the last wins.
func newDocument(layers ...Layer) *table {
	root := &table{doc: &document{sources: map[location]*source{}, faulty: map[location]bool{}}, out: &section{}}
	for _, layer := range slices.Backward(layers) {
		s := root.doc.source(&source{layer: &layer, depth: len(root.sources)}, nil, layer.values)
		for _, key := range layer.alsoKnown {
			s.asked[key] = true
		}
		root.sources = append(root.sources, s)
	}
	return root
}

// source returns the table at a path in the same layer as beside.
func (d *document) source(beside *source, at path, values tree) *source {
	key := location{beside.depth, at.String()}
	if d.sources[key] == nil {
		d.sources[key] = &source{layer: beside.layer, depth: beside.depth, path: at, values: values, asked: map[string]bool{}, unused: map[string]bool{}}
	}
	return d.sources[key]
}

func (d *document) addProblem(s *source, key, message string) {
	at := s.path.to(key, 0)
	// A table that both directions use is read twice.
	if where := (location{s.depth, at.String()}); !d.faulty[where] {
		d.faulty[where] = true
		d.problems = append(d.problems, problem{layer: s.layer, path: at, message: message})
	}
}

// maxProblems keeps a wrong file from filling the screen.
const maxProblems = 20

// finish adds the keys that nobody looked for to the problems, and returns them all.
func (d *document) finish() error {
	byPath := func(a, b location) int { return cmp.Or(cmp.Compare(a.path, b.path), a.depth-b.depth) }
	for _, at := range slices.SortedFunc(maps.Keys(d.sources), byPath) {
		s := d.sources[at]
		for _, key := range slices.Sorted(maps.Keys(s.values)) {
			if !s.asked[key] && !d.keysChecked && len(d.problems) <= maxProblems {
				d.addProblem(s, key, d.explainUnknown(s, key))
			}
		}
	}
	shown, files := d.problems[:min(len(d.problems), maxProblems)], map[string]*positions{}
	for i, p := range shown {
		shown[i] = p.located(files)
	}
	slices.SortStableFunc(shown, func(a, b problem) int { return a.line - b.line })
	var errs []error
	for _, p := range shown {
		errs = append(errs, fmt.Errorf("%s: %s", p.place(), p.message))
	}
	if len(d.problems) > maxProblems {
		errs = append(errs, fmt.Errorf("%s: there are more problems", d.problems[maxProblems].layer.label()))
	}
	return errors.Join(errs...)
}

func (l *Layer) label() string { return cmp.Or(l.name, "built-in config") }

// written returns a path as its author wrote it.
func (l *Layer) written(at path) path {
	if l.item != "" {
		at = slices.Concat(path{{key: at[0].key}, {key: l.item}}, at[1:])
	}
	return slices.Concat(l.under, at)
}

// located returns the problem with its line, and its path as written. files caches the positions, by a file's text.
func (p problem) located(files map[string]*positions) problem {
	if files[p.layer.text] == nil {
		files[p.layer.text] = findPositions(p.layer.text)
	}
	p.path = p.layer.written(p.path)
	p.line = files[p.layer.text].lineOf(p.path)
	return p
}

func (p problem) place() string {
	switch {
	case p.layer.origin == fromFlags:
		for flag, key := range flagKeys {
			if key == p.path.String() {
				return "--" + flag
			}
		}
		return "--" + p.path[1].key
	case p.layer.origin == fromSet:
		return p.path.String()
	case p.line > 0:
		return fmt.Sprintf("%s:%d: %v", p.layer.name, p.line, p.path)
	}
	return fmt.Sprintf("%s: %v", p.layer.label(), p.path)
}
