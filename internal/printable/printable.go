// Package printable keeps text from users and LAN hosts from acting on a terminal.
//
// It may import nothing of the project's.
package printable

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Is reports whether a terminal would show all of the text, on one line.
func Is(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) })
}

// Word returns the text, in quotes and with escapes if it is not printable.
func Word(text string) string {
	if Is(text) {
		return text
	}
	return strconv.Quote(text)
}

// Lines escapes all that is not printable but for newlines and tabs.
func Lines(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsGraphic(r) || r == '\n' || r == '\t' {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}
