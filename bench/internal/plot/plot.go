// Package plot draws line charts as SVG that needs no other file.
package plot

import (
	"bytes"
	"fmt"
	"html"
	"math"
	"slices"
)

// A Chart has at least one point.
type Chart struct {
	Title, Caption string
	X, Y           Axis
	Series         []Series
	Band           *Band
}

// An Axis starts at zero, unless it may be logarithmic and its values lie far apart.
type Axis struct {
	Label    string
	MayBeLog bool
}

// A Series is one line. Its Style, from 0 to 5, picks a colour and a dash.
type Series struct {
	Name   string
	Style  int
	Points []Point
}

// A Point is marked if it has a label. A Whisker is a second Y, above the first.
type Point struct {
	X, Y, Whisker float64
	Label         string
}

// A Band is a shaded stretch of the X axis.
type Band struct {
	From, To float64
	Label    string
}

const (
	width, height            = 760, 470
	left, right, top, bottom = 72, width - 30, 112, height - 54
	legendColumns            = 4
)

// The chart paints its own background, so it is readable on any page, whichever
// scheme the reader's system asks for.
const style = `<style>
svg{font:13px system-ui,-apple-system,"Segoe UI",Helvetica,Arial,sans-serif}
.paper{fill:#fff;stroke:#d0d7de}text{fill:#1f2328}.soft{fill:#59636e}.grid{stroke:#818b98;stroke-opacity:.25}
.title{font-size:17px;font-weight:600}.band{fill:#818b98;fill-opacity:.16}.mark{font-size:11px}
@media (prefers-color-scheme:dark){.paper{fill:#0d1117;stroke:#3d444d}text{fill:#f0f6fc}.soft{fill:#9198a1}}
</style>`

// Each colour stands out from both backgrounds, and dashes do not depend on colour.
var looks = [...]struct{ colour, dash string }{
	{"#2f81f7", "none"}, {"#e16f24", "7 3"}, {"#a371f7", "2 3"}, {"#818b98", "10 3 2 3"}, {"#2da44e", "4 4"}, {"#e5538b", "12 4"},
}

type canvas struct {
	bytes.Buffer
	x, y    scale
	columns int     // of the legend
	labels  []Point // in pixels
}

func (c *canvas) put(format string, args ...any) { fmt.Fprintf(c, format+"\n", args...) }

func (c *canvas) text(x, y float64, attributes, text string) {
	c.put(`<text x="%.1f" y="%.1f" %s>%s</text>`, x, y, attributes, html.EscapeString(text))
}

// SVG draws the chart.
func (ch Chart) SVG() []byte {
	var xs, ys []float64
	for _, s := range ch.Series {
		for _, p := range s.Points {
			xs, ys = append(xs, p.X), append(ys, p.Y, max(p.Y, p.Whisker))
		}
	}
	c := &canvas{x: newScale(ch.X, xs, left, right), y: newScale(ch.Y, ys, bottom, top), columns: min(len(ch.Series), legendColumns)}
	c.put(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img">`, width, height)
	c.put("<title>%s</title>\n%s", html.EscapeString(ch.Title), style)
	c.put(`<rect class="paper" x=".5" y=".5" width="%d" height="%d" rx="6"/>`, width-1, height-1)
	c.text(20, 30, `class="title"`, ch.Title)
	c.text(20, 51, `class="soft"`, ch.Caption)
	c.axes(ch.X, ch.Y)
	if b := ch.Band; b != nil {
		from, to := c.x.pixel(b.From), min(c.x.pixel(b.To), right)
		c.put(`<rect class="band" x="%.1f" y="%d" width="%.1f" height="%d"/>`, from, top, max(to-from, 0), bottom-top)
		c.text((from+to)/2, top-7, `class="soft" text-anchor="middle"`, b.Label)
	}
	for i, s := range ch.Series {
		c.series(i, s)
	}
	c.put("</svg>")
	return c.Bytes()
}

func (c *canvas) axes(x, y Axis) {
	for _, v := range c.x.ticks {
		c.put(`<path class="grid" d="M%.1f %dV%d"/>`, c.x.pixel(v), top, bottom)
		c.text(c.x.pixel(v), bottom+19, `class="soft" text-anchor="middle"`, tickLabel(v))
	}
	for _, v := range c.y.ticks {
		c.put(`<path class="grid" d="M%d %.1fH%d"/>`, left, c.y.pixel(v), right)
		c.text(left-7, c.y.pixel(v)+4, `class="soft" text-anchor="end"`, tickLabel(v))
	}
	c.text((left+right)/2, height-14, `text-anchor="middle"`, c.x.title(x))
	c.text(-(top+bottom)/2, 20, `text-anchor="middle" transform="rotate(-90)"`, c.y.title(y))
}

func (c *canvas) series(place int, s Series) {
	look := looks[s.Style]
	pen := fmt.Sprintf(`fill="none" stroke="%s" stroke-width="2" stroke-dasharray="%s" stroke-linejoin="round"`, look.colour, look.dash)
	x, y := 20+place%c.columns*(width-40)/c.columns, 72+place/c.columns*19
	c.put(`<path d="M%d %dh28" %s/>`, x, y, pen)
	c.text(float64(x+35), float64(y+4), `class="key"`, s.Name)

	var line []byte
	for _, p := range s.Points {
		line = fmt.Appendf(line, " %.1f,%.1f", c.x.pixel(p.X), c.y.pixel(p.Y))
	}
	c.put(`<polyline points="%s" %s/>`, bytes.TrimSpace(line), pen)
	for _, p := range s.Points {
		x, y := c.x.pixel(p.X), c.y.pixel(p.Y)
		if p.Whisker > p.Y {
			c.put(`<path d="M%.1f %.1fV%.1fm-3 0h6" fill="none" stroke="%s" stroke-opacity=".55"/>`, x, y, c.y.pixel(p.Whisker), look.colour)
		}
		if p.Label != "" {
			c.put(`<circle cx="%.1f" cy="%.1f" r="3.5" fill="%s"/>`, x, y, look.colour)
			c.label(x+5, y+13, look.colour, p.Label)
		}
	}
}

// label leaves out a label that would cover another.
func (c *canvas) label(x, y float64, colour, text string) {
	const wide, high = 20, 10
	if !slices.ContainsFunc(c.labels, func(p Point) bool { return math.Abs(p.X-x) < wide && math.Abs(p.Y-y) < high }) {
		c.labels = append(c.labels, Point{X: x, Y: y})
		c.text(x, y, `class="mark" style="fill:`+colour+`"`, text)
	}
}
