package report

import (
	"bytes"
	_ "embed" // the page
	"encoding/base64"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"html/template"
	"os"
	"path/filepath"
)

//go:embed report.html
var page string

// PageName is the self-contained HTML report.
const PageName = "report.html"

// Save writes results.json, results.csv, the page, and each plot by itself.
func Save(dir string, results []*Result) error {
	asJSON, err := json.MarshalIndent(results, "", " ")
	if err != nil {
		return err
	}
	files := map[string][]byte{"results.json": asJSON, "results.csv": asCSV(results)}
	plots := map[*Table]template.URL{}
	for _, r := range results {
		for _, t := range r.Tables {
			if t.Plot == NoPlot || len(t.Cells) < 2 {
				continue
			}
			svg, err := t.draw()
			if err != nil {
				return fmt.Errorf("plot %s: %w", t.ID, err)
			}
			files[r.Name+"-"+t.ID+".svg"] = svg
			plots[t] = template.URL("data:image/svg+xml;base64," + base64.StdEncoding.EncodeToString(svg))
		}
	}
	var html bytes.Buffer
	functions := template.FuncMap{
		"plot":   func(t *Table) template.URL { return plots[t] },
		"legend": func() string { return legend },
	}
	err = template.Must(template.New("").Funcs(functions).Parse(page)).Execute(&html, results)
	files[PageName] = html.Bytes()
	for name, contents := range files {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), contents, 0o644))
	}
	return err
}

func asCSV(results []*Result) []byte {
	records := [][]string{{"experiment", "table", "unit", "row", "column", "run", "value", "paper"}}
	for _, r := range results {
		for _, t := range r.Tables {
			for _, c := range t.Cells {
				paper := ""
				if c.Paper != nil {
					paper = fmt.Sprint(*c.Paper)
				}
				for run, sample := range c.Samples {
					records = append(records, []string{
						r.Name,
						t.ID,
						t.Unit,
						c.Row,
						c.Column,
						fmt.Sprint(run + 1),
						fmt.Sprint(sample),
						paper,
					})
				}
			}
		}
	}
	var b bytes.Buffer
	_ = csv.NewWriter(&b).WriteAll(records) // a Buffer takes everything
	return b.Bytes()
}
