// Package manual reads the Markdown of README.md and docs/, for the tests that hold the manual to the program.
//
// It may import nothing of the project's. Only tests may import it.
package manual

import (
	"fmt"
	"regexp"
	"strings"
)

var (
	codeBlock = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")
	codeSpan  = regexp.MustCompile("`([^`]+)`")
)

// CodeBlocks returns the contents of a page's fenced blocks in one language.
func CodeBlocks(page, language string) (blocks []string) {
	for _, match := range codeBlock.FindAllStringSubmatch(page, -1) {
		if match[1] == language {
			blocks = append(blocks, match[2])
		}
	}
	return blocks
}

// Prose returns a page without its fenced blocks.
func Prose(page string) string { return codeBlock.ReplaceAllString(page, "") }

// CodeSpans returns the pieces of text that stand in backticks.
func CodeSpans(text string) (spans []string) {
	for _, match := range codeSpan.FindAllStringSubmatch(text, -1) {
		spans = append(spans, match[1])
	}
	return spans
}

// Entry is a row of a reference table.
type Entry struct {
	// Names are the keys or flags of the first column.
	Names []string
	// Caption is the paragraph above the table.
	Caption string
}

// Entries returns the rows of the reference tables whose first column is titled kind, such as "Key".
// It fails if a row lacks its name, type, default, example or meaning.
func Entries(page, kind string) (entries []Entry, err error) {
	const columns = 5
	header := "| " + kind + " | Type | Default | Example | Meaning |\n"
	var caption string
	for paragraph := range strings.SplitSeq(page, "\n\n") {
		table, isTable := strings.CutPrefix(paragraph, header)
		if !isTable {
			caption = paragraph
			continue
		}
		_, rows, _ := strings.Cut(table, "\n")
		for row := range strings.Lines(rows) {
			cells := strings.FieldsFunc(strings.TrimSpace(row), func(r rune) bool { return r == '|' })
			filled := 0
			for _, cell := range cells {
				if strings.TrimSpace(cell) != "" {
					filled++
				}
			}
			if filled != columns || len(cells) != columns || len(CodeSpans(cells[0])) == 0 {
				return nil, fmt.Errorf("this row needs a name in backticks, a type, a default, an example and a meaning: %s", row)
			}
			entries = append(entries, Entry{Names: CodeSpans(cells[0]), Caption: caption})
		}
	}
	return entries, nil
}

// Compare returns a message for each name that is not documented exactly once, or that is documented but unknown.
func Compare(documented, known []string) (problems []string) {
	counts := map[string]int{}
	for _, name := range documented {
		counts[name]++
	}
	for _, name := range known {
		if counts[name] != 1 {
			problems = append(problems, fmt.Sprintf("%s is in the reference %d times, and must be there once", name, counts[name]))
		}
		delete(counts, name)
	}
	for name := range counts {
		problems = append(problems, name+" is in the reference, but the program does not know it")
	}
	return problems
}
