// Package report holds what an experiment or a recorded run has found, and writes it as text, JSON, CSV and HTML.
//
// It may import nothing of the project's.
package report

import (
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat"
)

// Result is the outcome of one experiment, or a section of a run's report.
type Result struct {
	Name   string   `json:"name"`
	Paper  string   `json:"paper"`
	Setup  string   `json:"setup"`
	Tables []*Table `json:"tables"`
	Claims []Claim  `json:"claims"`

	Lists  []List  `json:"-"`
	Charts []Chart `json:"-"`
}

// Claim is a statement that the measured figures confirm or refute.
type Claim struct {
	Text  string `json:"text"`
	Found string `json:"found"`
	Holds bool   `json:"holds"`
	// Ordering marks a claim that one thing beats another, which even a short run must show.
	Ordering bool `json:"ordering"`
}

// Verdict returns the claim's outcome in words.
func (c Claim) Verdict() string {
	if c.Holds {
		return "holds"
	}
	return "does not hold"
}

// Plot is how a table is drawn.
type Plot int

// The kinds of plot. Each column is a series. For lines, the rows are numbers.
const (
	NoPlot Plot = iota
	Bars
	Lines
	LogLines
)

// Table has a figure for each row and column, measured several times.
type Table struct {
	ID      string   `json:"id"`
	Title   string   `json:"title"`
	RowsAre string   `json:"rows_are"`
	Unit    string   `json:"unit"`
	Rows    []string `json:"rows"`
	Columns []string `json:"columns"`
	Cells   []*Cell  `json:"cells"`

	Format string `json:"-"` // of one figure, for fmt
	Plot   Plot   `json:"-"`
	// ShortensRows is for rows with long names, as in a sweep.
	ShortensRows bool `json:"-"`
}

// Cell is one figure: a sample from each run, and the paper's if it gives one.
type Cell struct {
	Row     string    `json:"row"`
	Column  string    `json:"column"`
	Samples []float64 `json:"samples"`
	Paper   *float64  `json:"paper,omitempty"`
}

// Add puts a table at the end of the result.
func (r *Result) Add(t Table) *Table {
	r.Tables = append(r.Tables, &t)
	return &t
}

// Cell returns nil for a figure that was not measured.
func (t *Table) Cell(row, column string) *Cell {
	i := slices.IndexFunc(t.Cells, func(c *Cell) bool { return c.Row == row && c.Column == column })
	if i >= 0 {
		return t.Cells[i]
	}
	return nil
}

// Record adds a sample. Rows and columns appear in the order of their first one.
func (t *Table) Record(row, column string, sample float64) {
	if !slices.Contains(t.Rows, row) {
		t.Rows = append(t.Rows, row)
	}
	if !slices.Contains(t.Columns, column) {
		t.Columns = append(t.Columns, column)
	}
	cell := t.Cell(row, column)
	if cell == nil {
		cell = &Cell{Row: row, Column: column}
		t.Cells = append(t.Cells, cell)
	}
	cell.Samples = append(cell.Samples, sample)
}

// Cite puts the paper's figure beside the measured one, if there is one.
func (t *Table) Cite(row, column string, figure float64) {
	cell := t.Cell(row, column)
	if cell != nil {
		cell.Paper = &figure
	}
}

// Mean returns NaN for a figure that was not measured, so that every comparison with it is false.
func (t *Table) Mean(row, column string) float64 { return t.Cell(row, column).mean() }

func (c *Cell) mean() float64 {
	if c == nil {
		return math.NaN()
	}
	return stat.Mean(c.Samples, nil)
}

func (c *Cell) deviation() float64 {
	if len(c.Samples) < 2 {
		return 0
	}
	return stat.StdDev(c.Samples, nil)
}

// Show returns a cell as "mean ±deviation [paper]".
func (t *Table) Show(row, column string) string {
	c := t.Cell(row, column)
	if c == nil {
		return ""
	}
	text := fmt.Sprintf(t.Format, c.mean())
	if c.mean() == 0 {
		text = "0"
	} else if len(c.Samples) > 1 {
		text += " ±" + fmt.Sprintf(t.Format, c.deviation())
	}
	if c.Paper != nil {
		text += fmt.Sprintf(" [%g]", *c.Paper)
	}
	return text
}

// legend explains Show.
const legend = "Each figure is the mean ± the standard deviation over the runs. The paper's is in [brackets]."

// Jain returns Jain's fairness index of the rates: 1 if all are equal, down to 1/n. It is 0 if all are 0.
func Jain(rates []float64) float64 {
	var sum, squares float64
	for _, rate := range rates {
		sum += rate
		squares += rate * rate
	}
	if squares == 0 {
		return 0
	}
	return sum * sum / (float64(len(rates)) * squares)
}
