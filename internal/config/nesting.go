package config

import (
	"fmt"
	"strings"
)

// The TOML parser recurses for each bracket, and its memory grows with the square of a key's
// length. So a text is measured against these limits before it is parsed.
const (
	// maxDepth counts the parts of the heading, those of the dotted keys, and the open arrays.
	// The deepest setting has 9.
	maxDepth = 16
	// maxKeyLen is in bytes, for one heading or one dotted key.
	maxKeyLen = 256
	// maxItems counts the parts of all keys and the items of all arrays.
	maxItems = 1 << 20
)

// nestingError is a limit that a text exceeds.
type nestingError struct {
	line    int
	message string
}

// nestingScanner follows TOML only as far as its strings, comments, keys and brackets. Whatever
// else is wrong is left to the parser, which stops at the first error.
type nestingScanner struct {
	text   string
	offset int
	depth  int
	items  int
	// tableDepth is the depth under the latest heading.
	tableDepth int
	open       []bracket
	// keyStart is the offset of the key that is being read, or -1 in a value.
	keyStart int
}

// bracket is an array or an inline table that is still open, and the depth of its items.
type bracket struct {
	isTable bool
	depth   int
}

// checkNesting returns nil if the text is within the limits.
func checkNesting(text string) *nestingError {
	s := &nestingScanner{text: text}
	for s.offset < len(text) {
		s.advance()
		if message := s.exceeded(); message != "" {
			return &nestingError{1 + strings.Count(text[:s.offset-1], "\n"), message}
		}
	}
	return nil
}

func (s *nestingScanner) exceeded() string {
	switch {
	case s.depth > maxDepth, len(s.open) > maxDepth:
		return fmt.Sprintf("is nested too deeply: tables, dotted keys and arrays may have %d levels together", maxDepth)
	case s.keyStart >= 0 && s.offset-s.keyStart > maxKeyLen:
		return fmt.Sprintf("has a key of more than %d bytes", maxKeyLen)
	case s.items > maxItems:
		return fmt.Sprintf("has more than %d keys and values", maxItems)
	}
	return ""
}

func (s *nestingScanner) advance() {
	c := s.text[s.offset]
	s.offset++
	inKey := s.keyStart >= 0
	switch {
	case c == '"', c == '\'':
		s.skipString(c)
	case c == '#':
		s.skipComment()
	case c == '\n' && len(s.open) == 0:
		s.beginKey(s.tableDepth)
	case inKey && (c == ' ' || c == '\t' || c == '\n'):
		s.keyStart++ // padding is no part of the key
	case inKey && c == '.':
		s.descend()
	case inKey && c == '=':
		s.descend()
		s.keyStart = -1
	case inKey && c == '[' && len(s.open) == 0: // a heading
		s.depth = 0
	case inKey && c == ']' && len(s.open) == 0:
		s.descend()
		s.tableDepth = s.depth
		s.keyStart = -1
	case c == '[':
		s.descend()
		s.open = append(s.open, bracket{depth: s.depth})
	case c == '{':
		s.open = append(s.open, bracket{isTable: true, depth: s.depth})
		s.beginKey(s.depth)
	case len(s.open) == 0:
	case c == ']', c == '}':
		s.open = s.open[:len(s.open)-1]
		s.keyStart = -1
	case c == ',':
		innermost := s.open[len(s.open)-1]
		s.depth = innermost.depth
		if innermost.isTable {
			s.beginKey(innermost.depth)
		} else {
			s.items++
		}
	}
}

func (s *nestingScanner) descend() {
	s.depth++
	s.items++
}

func (s *nestingScanner) beginKey(depth int) {
	s.depth = depth
	s.keyStart = s.offset
}

func (s *nestingScanner) skipComment() {
	length := strings.IndexByte(s.text[s.offset:], '\n')
	if length < 0 {
		length = len(s.text) - s.offset
	}
	s.offset += length
	if s.keyStart >= 0 {
		s.keyStart += length + 1
	}
}

// skipString is called behind the first quote.
func (s *nestingScanner) skipString(quote byte) {
	end := string(quote)
	multiline := strings.HasPrefix(s.text[s.offset:], end+end)
	if multiline {
		end = strings.Repeat(end, 3)
		s.offset += 2
	}
	for s.offset < len(s.text) && !strings.HasPrefix(s.text[s.offset:], end) {
		if quote == '"' && s.text[s.offset] == '\\' {
			s.offset++
		}
		s.offset++
	}
	s.offset = min(s.offset+len(end), len(s.text))
	for multiline && s.offset < len(s.text) && s.text[s.offset] == quote { // its text may end in quotes
		s.offset++
	}
}
