package config

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// table reads the settings under one heading. A bad value is noted in the
// document and reading goes on with the default, so that one run finds all problems.
type table struct {
	doc     *document
	sources []*source // the first that has a key decides
	out     *section
}

// parser turns a value, as text, into its type. Its error says how to fix it.
type parser[T any] func(string) (T, error)

// find also returns the source to name in an error: the one that has the key, or else the first of a file.
func (t *table) find(key string) (value any, in *source, found bool) {
	for _, s := range t.sources {
		s.asked[key] = true
		if v, ok := s.values[key]; ok && !found {
			value = v
			in = s
			found = true
		}
	}
	if !found {
		in = t.sources[max(slices.IndexFunc(t.sources, func(s *source) bool { return s.layer.origin == fromFile }), 0)]
	}
	return value, in, found
}

// resolve finds a file that the key names.
func (t *table) resolve(key, name string) string {
	_, in, _ := t.find(key)
	return in.layer.resolve(name)
}

// depth returns the place of the first source that gives the key, or their number.
func (t *table) depth(key string) int {
	for i, s := range t.sources {
		if _, ok := s.values[key]; ok {
			return i
		}
	}
	return len(t.sources)
}

// has reports whether any layer gives the key. It does not make the key known.
func (t *table) has(key string) bool { return t.depth(key) < len(t.sources) }

// either returns which of two keys that exclude each other decides, or "".
func (t *table) either(a, b string) string {
	t.find(a)
	t.find(b)
	switch {
	case t.depth(a) < t.depth(b):
		return a
	case t.depth(b) < t.depth(a):
		return b
	case t.has(a):
		t.errorf(b, "cannot be used together with %s: remove one", a)
	}
	return ""
}

func (t *table) errorf(key, format string, args ...any) {
	_, in, _ := t.find(key)
	t.doc.addProblem(in, key, fmt.Sprintf(format, args...))
}

// errorfAny reports a problem among several keys at the first of them that the file gives.
func (t *table) errorfAny(keys []string, format string, args ...any) {
	for i, key := range keys {
		if t.has(key) || i == len(keys)-1 {
			t.errorf(key, format, args...)
			return
		}
	}
}

// table returns the table under key. What it lacks is looked up under the same
// key in the fallbacks.
func (t *table) table(key string, fallbacks ...*table) *table {
	child := &table{doc: t.doc, out: t.doc.newSection(t.out.path.to(key, 0))}
	for _, parent := range append([]*table{t}, fallbacks...) {
		for _, s := range parent.sources {
			s.asked[key] = true
			at := s.path.to(key, 0)
			values, isTable := s.values[key].(tree)
			if !isTable && s.values[key] != nil {
				t.doc.addProblem(s, key, fmt.Sprintf("must be a single table: write [%v] on a line of its own", at))
			}
			child.sources = append(child.sources, t.doc.source(s, at, values))
		}
	}
	child.orderByLayer()
	return child
}

// orderByLayer lets a layer's general key win over a lower layer's special one.
func (t *table) orderByLayer() {
	slices.SortStableFunc(t.sources, func(a, b *source) int { return a.depth - b.depth })
}

// tables returns the arrays of tables under key, that of the highest layer first.
func (t *table) tables(key string) (children []*table) {
	for _, s := range t.sources {
		s.asked[key] = true
		value, found := s.values[key]
		items, ok := asTrees(value)
		if found && !ok {
			t.doc.addProblem(s, key, fmt.Sprintf("there can be several: write [[%v]], with two brackets", s.path.to(key, 0)))
		}
		for i, values := range items {
			children = append(children, &table{
				doc: t.doc, sources: []*source{t.doc.source(s, s.path.to(key, i+1), values)}, out: t.doc.newSection(t.out.path.to(key, len(children)+1)),
			})
		}
	}
	return children
}

// collectKeys runs read on an empty table, to learn of keys that are no mistakes
// in themselves but do nothing here.
func (t *table) collectKeys(read func(*table)) {
	if t.doc.keysChecked {
		return
	}
	empty := newDocument(Layer{})
	read(empty)
	for _, s := range t.sources {
		for key := range empty.sources[0].asked {
			s.unused[key] = true
		}
	}
}

func asTrees(value any) ([]tree, bool) {
	if trees, ok := value.([]tree); ok {
		return trees, true
	}
	items, ok := value.([]any)
	trees := make([]tree, len(items))
	for i, item := range items {
		if trees[i], ok = item.(tree); !ok {
			return nil, false
		}
	}
	return trees, ok
}

func parseScalar[T any](value any, parse parser[T]) (result T, err error) {
	switch v := value.(type) {
	case string:
		if strings.ContainsRune(v, utf8.RuneError) {
			return result, errors.New("has characters of an unknown encoding: save the file as UTF-8")
		}
		return parse(strings.TrimSpace(v))
	case int64, bool:
		return parse(fmt.Sprint(v))
	case float64:
		return parse(strconv.FormatFloat(v, 'f', -1, 64))
	}
	return result, errors.New("must be a single word or number")
}

// peek returns the key's value if the file gives a good one, and records nothing.
func peek[T any](t *table, key string, parse parser[T]) (result T, ok bool) {
	value, _, found := t.find(key)
	if !found {
		return result, false
	}
	parsed, err := parseScalar(value, parse)
	if err != nil {
		t.errorf(key, "%v", err)
		return result, false
	}
	return parsed, true
}

// optional reads a key that has no default.
func optional[T any](t *table, key string, parse parser[T]) (T, bool) {
	value, ok := peek(t, key, parse)
	if ok {
		t.out.record(key, literal(value))
	}
	return value, ok
}

// required reads a key that must be there.
func required[T any](t *table, key string, parse parser[T], example string) (T, bool) {
	if !t.has(key) {
		t.errorf(key, "is missing: add a line such as %s = %q", key, example)
	}
	return optional(t, key, parse)
}

// get reads a key that has a default.
func get[T any](t *table, key string, parse parser[T], fallback T) T {
	value, ok := peek(t, key, parse)
	if !ok {
		value = fallback
	}
	t.out.record(key, literal(value))
	return value
}

// list reads one value, an array of them, or a string of them between commas.
func list[T any](t *table, key string, parse parser[T], fallback ...T) []T {
	value, _, found := t.find(key)
	if !found {
		if len(fallback) > 0 {
			t.out.record(key, listLiteral(fallback))
		}
		return fallback
	}
	items, isArray := value.([]any)
	if text, isText := value.(string); text == "[]" {
		items = nil
	} else if isText {
		for item := range strings.SplitSeq(text, ",") {
			items = append(items, item)
		}
	} else if !isArray {
		items = []any{value}
	}
	values := []T{}
	for _, item := range items {
		parsed, err := parseScalar(item, parse)
		if err != nil {
			t.errorf(key, "%v", err)
			return nil
		}
		values = append(values, parsed)
	}
	t.out.record(key, listLiteral(values))
	return values
}
