package resilience

import (
	"bytes"
	"fmt"
	"html"
)

// The plot's place in the picture, in pixels. The legend is to its right.
const (
	plotLeft, plotTop     = 70, 50
	plotWidth, plotHeight = 520, 380
	legendLeft, legendRow = plotLeft + plotWidth + 24, 22
	pictureWidth          = legendLeft + 240
)

// These colours stay apart for colour-blind readers; dashes tell further curves from the first.
var (
	curveColors = []string{"#000000", "#e69f00", "#56b4e9", "#009e73", "#cc79a7", "#0072b2", "#d55e00"}
	curveDashes = []string{"none", "7 3", "2 3"}
)

func plotX(share float64) float64 { return plotLeft + share*plotWidth }
func plotY(share float64) float64 { return plotTop + (1-share)*plotHeight }

// CDF draws the distribution of resilience in each result, as a self-contained SVG picture.
// Population names what the values are of, such as "victims".
func CDF(title, population string, results []Result) []byte {
	var svg bytes.Buffer
	height := max(plotTop+plotHeight+60, plotTop+legendRow*(len(results)+1))
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="13">
<title>%[3]s</title>
<rect width="100%%" height="100%%" fill="white"/>
<text x="%[4]d" y="28" font-size="15">%[3]s</text>
`, pictureWidth, height, html.EscapeString(title), plotLeft)
	drawAxes(&svg, population)
	for i, result := range results {
		stroke := fmt.Sprintf(`fill="none" stroke-width="2" stroke="%s" stroke-dasharray="%s"`,
			curveColors[i%len(curveColors)], curveDashes[i/len(curveColors)%len(curveDashes)])
		fmt.Fprintf(&svg, "<path class=\"curve\" d=\"%s\" %s/>\n", steps(result.Resilience), stroke)
		y := plotTop + 10 + i*legendRow
		fmt.Fprintf(&svg, "<path d=\"M%d %dh28\" %s/><text x=\"%d\" y=\"%d\">%s, median %.3f</text>\n",
			legendLeft, y, stroke, legendLeft+36, y+4, countPoPs(len(result.PoPs)), result.Resilience.Median())
	}
	svg.WriteString("</svg>\n")
	return svg.Bytes()
}

func drawAxes(svg *bytes.Buffer, population string) {
	for tick := range 6 {
		share := float64(tick) / 5
		x, y := plotX(share), plotY(share)
		fmt.Fprintf(svg, `<path d="M%.0f %dv%dM%d %.0fh%d" stroke="#ddd"/>`, x, plotTop, plotHeight, plotLeft, y, plotWidth)
		fmt.Fprintf(svg, `<text x="%.0f" y="%.0f" text-anchor="middle">%.1f</text>`, x, plotY(0)+20, share)
		fmt.Fprintf(svg, "<text x=\"%d\" y=\"%.0f\" text-anchor=\"end\">%.1f</text>\n", plotLeft-8, y+4, share)
	}
	fmt.Fprintf(svg, `<path d="M%d %dv%dh%d" fill="none" stroke="#555"/>
<text x="%.0f" y="%.0f" text-anchor="middle">Resilience</text>
<text transform="translate(24 %.0f) rotate(-90)" text-anchor="middle">Share of %s at or below</text>
`, plotLeft, plotTop, plotHeight, plotWidth, plotX(0.5), plotY(0)+44, plotY(0.5), html.EscapeString(population))
}

// steps joins the values that fall on the same tenth of a pixel, which bounds the file's size.
func steps(values Distribution) []byte {
	column := func(value float64) int { return int(value * plotWidth * 10) }
	path := fmt.Appendf(nil, "M%.0f %.0f", plotX(0), plotY(0))
	for i, value := range values {
		if i == len(values)-1 || column(values[i+1]) != column(value) {
			path = fmt.Appendf(path, "H%.1fV%.1f", plotX(value), plotY(float64(i+1)/float64(len(values))))
		}
	}
	return fmt.Appendf(path, "H%.0f", plotX(1))
}

func countPoPs(count int) string {
	if count == 1 {
		return "1 PoP"
	}
	return fmt.Sprint(count, " PoPs")
}
