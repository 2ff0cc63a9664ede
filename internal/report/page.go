package report

import (
	"bytes"
	_ "embed" // the page
	"encoding/base64"
	"fmt"
	"html/template"
	"os"
)

//go:embed report.html
var pageTemplate string

// PageName is the self-contained HTML report.
const PageName = "report.html"

// Page is an HTML report, which needs no other file and runs no script.
type Page struct {
	Title, Intro string
	Results      []*Result
}

// List is a table of text.
type List struct {
	Title   string
	Columns []string
	Rows    [][]string
}

// Save writes the page to a file.
func (p *Page) Save(path string) error {
	functions := template.FuncMap{
		"plot": func(t *Table) (template.URL, error) {
			if !t.hasPlot() {
				return "", nil
			}
			svg, err := t.draw()
			return template.URL("data:image/svg+xml;base64," + base64.StdEncoding.EncodeToString(svg)), err
		},
		"chart": func(c Chart) (template.HTML, error) {
			svg, err := c.draw()
			return template.HTML(svg[max(bytes.Index(svg, []byte("<svg")), 0):]), err // the library escapes its text
		},
	}
	var html bytes.Buffer
	if err := template.Must(template.New("").Funcs(functions).Parse(pageTemplate)).Execute(&html, p); err != nil {
		return fmt.Errorf("draw the report: %w", err)
	}
	return os.WriteFile(path, html.Bytes(), 0o644)
}
