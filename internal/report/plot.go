package report

import (
	"bytes"
	"image/color"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// palette is Okabe and Ito's, which colour-blind readers can tell apart.
var palette = []color.RGBA{
	{0, 114, 178, 255}, {230, 159, 0, 255}, {0, 158, 115, 255}, {213, 94, 0, 255},
	{204, 121, 167, 255}, {86, 180, 233, 255}, {90, 90, 90, 255}, {200, 190, 40, 255},
}

const (
	// points
	width       = 620
	height      = 280
	chartHeight = 190
	// alignedLeft is where the x axis of a Chart begins.
	alignedLeft = 70
	legendWidth = 150
)

// figure is a plot with its legend beside it.
type figure struct {
	*plot.Plot
	legend    plot.Legend
	isAligned bool
}

func newFigure(title, xLabel, yLabel string) *figure {
	p := plot.New()
	legend := plot.NewLegend()
	p.Title.Text = title
	p.X.Label.Text = xLabel
	p.Y.Label.Text = yLabel
	legend.Top = true
	legend.Left = true
	legend.YOffs = -24
	legend.XOffs = 8
	legend.Padding = 4
	p.Title.Padding = 10
	for _, style := range []*text.Style{
		&p.Title.TextStyle,
		&p.X.Label.TextStyle,
		&p.Y.Label.TextStyle,
		&p.X.Tick.Label,
		&p.Y.Tick.Label,
		&legend.TextStyle,
	} {
		style.Font.Variant = "Sans"
		style.Font.Size = 10
	}
	grid := plotter.NewGrid()
	grid.Vertical.Color = nil
	grid.Horizontal.Color = color.Gray{Y: 225}
	p.Add(grid)
	return &figure{Plot: p, legend: legend}
}

func (t *Table) hasPlot() bool { return t.Plot != NoPlot && len(t.Cells) >= 2 }

func (t *Table) draw() ([]byte, error) {
	f := newFigure(t.Title, t.RowsAre, t.Unit)
	p := f.Plot

	add := t.addLine
	if t.Plot == Bars {
		add = t.addBars
	}
	ticks := t.ticks()
	if len(ticks) <= 10 {
		p.X.Tick.Marker = ticks
	}
	for i, column := range t.Columns {
		if err := add(p, &f.legend, i, column); err != nil {
			return nil, err
		}
	}
	switch {
	case t.Plot == Bars:
		p.X.Min = -0.5
		p.X.Max = float64(len(t.Rows)) - 0.5
		p.Y.Min = 0
	case t.Plot == LogLines && p.Y.Min <= p.Y.Max:
		p.Y.Scale = plot.LogScale{}
		p.Y.Tick.Marker = plot.LogTicks{Prec: 1}
		p.Y.Min = p.Y.Min / 2
		p.Y.Max = min(p.Y.Max*2, 1)
	}

	return f.render(height)
}

func (f *figure) render(height vg.Length) ([]byte, error) {
	svg := vgsvg.New(width, height)
	canvas := draw.New(svg)
	canvas.SetColor(color.White)
	canvas.Fill(canvas.Path())
	area := draw.Crop(canvas, 6, -legendWidth, 6, -6)
	if f.isAligned {
		area.Min.X += alignedLeft - f.DataCanvas(area).Min.X
	}
	f.Draw(area)
	f.legend.Draw(draw.Crop(canvas, width-legendWidth, 0, 0, 0))
	var b bytes.Buffer
	_, err := svg.WriteTo(&b)
	return b.Bytes(), err
}

// ticks labels each row.
func (t *Table) ticks() (ticks plot.ConstantTicks) {
	for i, row := range t.Rows {
		at, _ := strconv.ParseFloat(row, 64) // addLine reports a row that is no number
		if t.Plot == Bars {
			at = float64(i)
			if t.ShortensRows {
				row = shorten(row)
			}
			if len(t.Rows) > 5 {
				row = wrap(row, "", 9)
			}
		}
		ticks = append(ticks, plot.Tick{Value: at, Label: row})
	}
	return ticks
}

// addLine shows the range of the runs as error bars. A logarithmic plot leaves out zeros.
func (t *Table) addLine(p *plot.Plot, legend *plot.Legend, i int, column string) error {
	var points plotutil.ErrorPoints
	for _, row := range t.Rows {
		x, err := strconv.ParseFloat(row, 64)
		if err != nil {
			return err
		}
		c := t.Cell(row, column)
		if c == nil || t.Plot == LogLines && c.mean() == 0 {
			continue
		}
		least := slices.Min(c.Samples)
		if t.Plot == LogLines && least == 0 {
			least = c.mean()
		}
		points.XYs = append(points.XYs, plotter.XY{X: x, Y: c.mean()})
		points.YErrors = append(points.YErrors, struct{ Low, High float64 }{c.mean() - least, slices.Max(c.Samples) - c.mean()})
	}
	if len(points.XYs) == 0 {
		legend.Add(column + ": none")
		return nil
	}
	line, marks, err := plotter.NewLinePoints(points)
	if err != nil {
		return err
	}
	spread, err := plotter.NewYErrorBars(points)
	if err != nil {
		return err
	}
	colour := palette[i%len(palette)]
	line.Color = colour
	line.Width = 1.4
	marks.Color = colour
	marks.Shape = plotutil.Shape(i)
	spread.Color = colour
	p.Add(line, marks, spread)
	legend.Add(column, line, marks)
	return nil
}

// addBars marks the paper's figures with a cross.
func (t *Table) addBars(p *plot.Plot, legend *plot.Legend, i int, column string) error {
	step := 0.8 / float64(len(t.Columns))
	var cited plotter.XYs
	var bar *plotter.Polygon
	for r, row := range t.Rows {
		c := t.Cell(row, column)
		if c == nil {
			continue
		}
		left := float64(r) - 0.4 + float64(i)*step
		right := left + 0.9*step
		var err error
		if bar, err = plotter.NewPolygon(plotter.XYs{
			{X: left},
			{X: left, Y: c.mean()},
			{X: right, Y: c.mean()},
			{X: right},
		}); err != nil {
			return err
		}
		bar.Color = palette[i%len(palette)]
		bar.LineStyle.Color = color.Transparent
		p.Add(bar)
		if c.Paper != nil {
			cited = append(cited, plotter.XY{X: (left + right) / 2, Y: *c.Paper})
		}
	}
	legend.Add(column, bar)
	crosses, err := plotter.NewScatter(cited)
	if err != nil {
		return err
	}
	crosses.Shape = (draw.CrossGlyph{})
	if len(cited) > 0 {
		p.Add(crosses)
	}
	if i == len(t.Columns)-1 && slices.ContainsFunc(t.Cells, func(c *Cell) bool { return c.Paper != nil }) {
		legend.Add("the paper", crosses)
	}
	return nil
}
