package report

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// Save writes results.json, results.csv, the page, and each plot by itself.
func Save(dir string, results []*Result) error {
	asJSON, err := json.MarshalIndent(results, "", " ")
	if err != nil {
		return err
	}
	files := map[string][]byte{"results.json": asJSON, "results.csv": asCSV(results)}
	for _, r := range results {
		for _, t := range r.Tables {
			if !t.hasPlot() {
				continue
			}
			svg, err := t.draw()
			if err != nil {
				return fmt.Errorf("plot %s: %w", t.ID, err)
			}
			files[r.Name+"-"+t.ID+".svg"] = svg
		}
	}
	page := Page{Title: "qrouter experiments", Intro: legend + " Error bars show the lowest and the highest run.", Results: results}
	err = page.Save(filepath.Join(dir, PageName))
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
