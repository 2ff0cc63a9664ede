package config

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// Settings are keys with their values in force, each as a line of TOML. They are for people to read:
// a program takes a value from the Spec's typed fields.
type Settings []string

func (s Settings) String() string { return strings.Join(s, ", ") }

// section holds the settings under one heading.
type section struct {
	path     path
	settings Settings
}

func (d *document) newSection(at path) *section {
	s := &section{path: at}
	d.sections = append(d.sections, s)
	return s
}

// printLast moves a section that had to be read early behind all that have been read so far.
func (d *document) printLast(s *section) {
	d.sections = append(slices.DeleteFunc(d.sections, func(other *section) bool { return other == s }), s)
}

func (s *section) record(key, literal string) {
	line := key + " = " + literal
	if !slices.Contains(s.settings, line) { // two markers may read one key
		s.settings = append(s.settings, line)
	}
}

// settingsOf returns those that read is the first to record in the table.
func (t *table) settingsOf(read func()) Settings {
	before := len(t.out.settings)
	read()
	return slices.Clone(t.out.settings[before:])
}

func (s *section) heading() string {
	keys := make([]string, len(s.path))
	for i, step := range s.path {
		keys[i] = step.key
	}
	heading := "[" + strings.Join(keys, ".") + "]"
	if s.path[len(s.path)-1].item > 0 {
		return "[" + heading + "]"
	}
	return heading
}

// TOML returns the configuration with every default written out.
func (c *Spec) TOML() string {
	blocks := make([]string, len(c.sections))
	for i, s := range c.sections {
		blocks[i] = s.heading() + "\n" + strings.Join(s.settings, "\n") + "\n"
	}
	return strings.Join(blocks, "\n")
}

// Values returns what TOML has, by dotted keys such as "upload.class.be.min" and "rule[1].port".
func (c *Spec) Values() Keys {
	values := Keys{}
	for _, s := range c.sections {
		for _, line := range s.settings {
			key, value, _ := strings.Cut(line, " = ")
			if unquoted, err := strconv.Unquote(value); err == nil {
				value = unquoted
			}
			values[s.path.String()+"."+key] = value
		}
	}
	return values
}

func literal[T any](value T) string {
	switch v := any(value).(type) {
	case bool, int, float64:
		return fmt.Sprint(value)
	case Seed:
		if v <= math.MaxInt64 { // TOML has no larger integers
			return fmt.Sprint(value)
		}
	}
	return strconv.Quote(fmt.Sprint(value))
}

func listLiteral[T any](values []T) string {
	literals := make([]string, len(values))
	for i, value := range values {
		literals[i] = literal(value)
	}
	return "[" + strings.Join(literals, ", ") + "]"
}
