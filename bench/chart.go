package main

import (
	"bytes"
	"fmt"
	"html"
)

// drawChart draws the time to read a session, on a linear scale.
func drawChart(ts timings) []byte {
	const left, width, top, step = 190, 440, 48, 30
	var bars timings
	longest := 0.0
	for _, name := range append([]string{caseHit, caseRecovery}, peerReads...) {
		if t, ok := ts.get(name); ok {
			bars, longest = append(bars, t), max(longest, t.ns)
		}
	}
	var b bytes.Buffer
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="720" height="%d" font-family="sans-serif" font-size="13" fill="#1f2328">`+"\n", top+step*len(bars)+8)
	b.WriteString(`<rect width="100%" height="100%" fill="#fff"/>` + "\n")
	b.WriteString(`<text x="16" y="26" font-size="15" font-weight="bold">One request that reads one attribute (less is better)</text>` + "\n")
	for i, t := range bars {
		y, length, colour := top+step*i, max(width*t.ns/longest, 1), "#9aa4ad"
		if t.name == caseHit || t.name == caseRecovery {
			colour = "#0b7259"
		}
		fmt.Fprintf(&b, `<text x="%d" y="%d" text-anchor="end">%s</text>`, left-10, y+14, html.EscapeString(t.name))
		fmt.Fprintf(&b, `<rect x="%d" y="%d" width="%.1f" height="20" fill="%s"/>`, left, y, length, colour)
		fmt.Fprintf(&b, `<text x="%.1f" y="%d">%.2f µs</text>`+"\n", left+length+8, y+14, t.ns/1000)
	}
	b.WriteString("</svg>\n")
	return b.Bytes()
}
