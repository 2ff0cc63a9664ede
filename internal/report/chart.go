package report

import (
	"image/color"
	"regexp"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// Chart is a plot of measured points, without a table. All charts have their x axes at the same place.
type Chart struct {
	Title, XLabel, YLabel string
	// XMax, unless 0, is where the x axis ends. It begins at 0.
	XMax   float64
	Series []Series
	// Marks are drawn as vertical lines, numbered from 1.
	Marks []float64
}

// Series is one line of a Chart. Its points are in the order of x.
type Series struct {
	Name   string
	Points plotter.XYs
}

// Add puts a point at the end.
func (s *Series) Add(x, y float64) { s.Points = append(s.Points, plotter.XY{X: x, Y: y}) }

// IsConstant reports whether all points have the same y.
func (s Series) IsConstant() bool {
	return !slices.ContainsFunc(s.Points, func(p plotter.XY) bool { return p.Y != s.Points[0].Y })
}

// Thinned keeps the lowest and the highest point of each stretch of a long series, so that no peak or outage is lost.
func (s Series) Thinned() Series {
	const stretches = 400
	if len(s.Points) <= 2*stretches {
		return s
	}
	thinned := Series{Name: s.Name}
	for stretch := range slices.Chunk(s.Points, len(s.Points)/stretches+1) {
		low, high := 0, 0
		for i, p := range stretch {
			if p.Y < stretch[low].Y {
				low = i
			}
			if p.Y > stretch[high].Y {
				high = i
			}
		}
		thinned.Points = append(thinned.Points, stretch[min(low, high)], stretch[max(low, high)])
	}
	return thinned
}

func (c Chart) draw() ([]byte, error) {
	f := newFigure(c.Title, c.XLabel, c.YLabel)
	for i, s := range c.Series {
		if len(s.Points) == 0 {
			continue
		}
		line, err := plotter.NewLine(s.Thinned().Points)
		if err != nil {
			return nil, err
		}
		line.Color = palette[i%len(palette)]
		line.Dashes = plotutil.Dashes(i / len(palette))
		line.Width = 1.1
		f.Add(line)
		f.legend.Add(shorten(s.Name), line)
	}
	f.Add(marks(c.Marks))
	f.X.Min = 0
	f.X.Max = max(f.X.Max, c.XMax, 0.001)
	f.Y.Min = min(f.Y.Min, 0)
	f.Y.Max = max(f.Y.Max*1.08, 0.001) // the marks' numbers stand at the top
	f.isAligned = true
	return f.render(chartHeight)
}

var keyOfValue = regexp.MustCompile(`[\w.]+=`)

// shorten keeps the values of a name like "queue=red delay=10ms", and the end of one that is still too long for a plot.
func shorten(name string) string {
	const longest = 20
	runes := []rune(keyOfValue.ReplaceAllString(name, ""))
	if len(runes) > longest {
		return "…" + string(runes[len(runes)-longest+1:])
	}
	return string(runes)
}

// marks implements plot.Plotter.
type marks []float64

func (m marks) Plot(c draw.Canvas, p *plot.Plot) {
	const numberWidth = 12
	toX, _ := p.Transforms(&c)
	grey := color.Gray{Y: 110}
	number := p.X.Tick.Label
	number.Font.Size = 8
	number.Color = grey
	number.XAlign = draw.XLeft
	free := c.Min.X
	for i, at := range m {
		x := toX(at)
		c.StrokeLine2(draw.LineStyle{Color: grey, Width: 0.5, Dashes: []vg.Length{2, 2}}, x, c.Min.Y, x, c.Max.Y)
		if x >= free { // of marks that lie close together, the first has the number
			c.FillText(number, vg.Point{X: x + 1, Y: c.Max.Y}, strconv.Itoa(i+1))
			free = x + numberWidth
		}
	}
}
