package config

import (
	"errors"
	"fmt"
	"strings"

	"github.com/BurntSushi/toml"
	"github.com/pelletier/go-toml/v2/unstable"
)

// positions has the offset in a file at which each key or table first stands. The
// library that decodes tells no positions, so a second parser finds them.
type positions struct {
	text    string
	offsets map[string]int
	items   map[string]int // how many tables each array has so far
}

func findPositions(text string) *positions {
	p := &positions{text: text, offsets: map[string]int{}, items: map[string]int{}}
	var parser unstable.Parser
	var table path
	for parser.Reset([]byte(text)); parser.NextExpression(); {
		if node := parser.Expression(); node.Kind == unstable.KeyValue {
			p.noteValue(table, node)
		} else {
			table = p.noteKey(nil, node)
		}
	}
	return p
}

func (p *positions) note(at path, node *unstable.Node) {
	if _, known := p.offsets[at.String()]; !known {
		p.offsets[at.String()] = int(node.Raw.Offset)
	}
}

// noteKey notes each part of a dotted key or heading, and returns where it leads.
func (p *positions) noteKey(at path, node *unstable.Node) path {
	for parts := node.Key(); parts.Next(); {
		at = at.to(string(parts.Node().Data), 0)
		p.note(at, parts.Node())
		if node.Kind == unstable.ArrayTable && parts.IsLast() {
			p.items[at.String()]++
		}
		at[len(at)-1].item = p.items[at.String()]
		p.note(at, parts.Node())
	}
	return at
}

func (p *positions) noteValue(table path, pair *unstable.Node) {
	at := p.noteKey(table, pair)
	noteInline := func(at path, node *unstable.Node) {
		if node.Kind == unstable.InlineTable {
			p.note(at, node)
			for pairs := node.Children(); pairs.Next(); {
				p.noteValue(at, pairs.Node())
			}
		}
	}
	noteInline(at, pair.Value())
	if pair.Value().Kind == unstable.Array {
		for items, n := pair.Value().Children(), 1; items.Next(); n++ {
			noteInline(at[:len(at)-1].to(at[len(at)-1].key, n), items.Node())
		}
	}
}

// lineOf returns the line on which a key stands, or else the table that lacks it, or 0.
func (p *positions) lineOf(at path) int {
	for ; len(at) > 0; at = at[:len(at)-1] {
		if offset, known := p.offsets[at.String()]; known {
			return 1 + strings.Count(p.text[:offset], "\n")
		}
	}
	return 0
}

func (l *Layer) syntaxError(err error) error {
	var syntax toml.ParseError
	if !errors.As(err, &syntax) {
		return fmt.Errorf("%s: %w", l.name, err)
	}
	lines := strings.SplitAfter(l.text, "\n")
	number := min(max(syntax.Position.Line, 1), len(lines))
	line := strings.TrimSpace(lines[number-1])
	message := fmt.Sprintf("%s:%d: %s\n    %.200s", l.name, number, syntax.Message, line)
	key, value, _ := strings.Cut(line, "=")
	value, _, _ = strings.Cut(value, "#")
	value = strings.Trim(value, " \t“”„‘’")
	if value != "" && !strings.ContainsAny(value, `"'[{`) {
		message += fmt.Sprintf("\nput text in straight quotes: %s = %.200q", strings.TrimSpace(key), value)
	}
	return errors.New(message)
}
