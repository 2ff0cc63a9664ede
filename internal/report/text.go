package report

import (
	"fmt"
	"strings"
	"text/tabwriter"
)

// Text returns the result for a terminal.
func (r *Result) Text() string {
	const columns = 100
	var b strings.Builder
	fmt.Fprintf(&b, "\n== %s ==\n", r.Name)
	if r.Paper != "" {
		fmt.Fprintf(&b, "%s\n\n%s\n", wrap(r.Paper, "", columns), wrap(r.Setup+" "+legend, "", columns))
	} else if r.Setup != "" {
		fmt.Fprintln(&b, wrap(r.Setup, "", columns))
	}
	for _, t := range r.Tables {
		fmt.Fprintf(&b, "\n%s\n", strings.TrimSuffix(t.Title+" ("+t.Unit+")", " ()"))
		lines := []string{"  " + t.RowsAre + "\t" + strings.Join(t.Columns, "\t")}
		for _, row := range t.Rows {
			line := "  " + row
			for _, column := range t.Columns {
				line += "\t" + t.Show(row, column)
			}
			lines = append(lines, line)
		}
		grid := tabwriter.NewWriter(&b, 0, 0, 3, ' ', 0)
		_, _ = grid.Write([]byte(strings.Join(lines, "\n") + "\n")) // a Builder takes everything
		_ = grid.Flush()
	}
	for _, c := range r.Claims {
		const indent = "               "
		fmt.Fprintf(&b, "\n%-15s%s\n%s%s\n",
			strings.ToUpper(c.Verdict()), wrap(c.Text, indent, columns), indent, wrap(c.Found, indent, columns))
	}
	return b.String()
}

// wrap breaks text into lines of that width, and indents all but the first.
func wrap(text, indent string, width int) string {
	var lines []string
	for _, word := range strings.Fields(text) {
		last := len(lines) - 1
		if last >= 0 && len(indent)+len(lines[last])+len(word) < width {
			lines[last] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return strings.Join(lines, "\n"+indent)
}
