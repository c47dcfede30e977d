package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"golang.org/x/text/encoding/unicode"

	"github.com/reseal-go/reseal/internal/core/textfile"
)

func TestReadsCookiesAsPasted(t *testing.T) {
	long := "1%3A" + strings.Repeat("Ab-_", 40)
	want := []pair{{"n", "id"}, {"n.a0", long}}
	header := joinPairs(want)
	cmd := strings.ReplaceAll(header, "%", "^%^")
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(header + "\r\n")
	bare, _ := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(header)
	for name, text := range map[string]string{
		"value":              header,
		"header":             "Cookie: " + header + "\n",
		"BOM and CRLF":       "\ufeffcookie:" + header + "\r\n",
		"UTF-16":             wide,
		"UTF-16 without BOM": bare,
		"quoted":             `"Cookie: ` + header + `"`,
		"from a chat":        "```\n“" + strings.ReplaceAll(header, " ", "\u00a0") + "”\n```",
		"quoted values":      `n="id"; n.a0="` + long + `"`,
		"two headers":        "cookie: n=id\ncookie: n.a0=" + long,
		"a line each":        "n=id\r\nn.a0=" + long,
		"folded":             "Cookie: n=id;\n  n.a0=" + long + "\nAccept: */*;q=0.8",
		"wrapped":            header[:72] + "\n" + header[72:144] + "\n" + header[144:] + "\nThanks",
		"request":            "POST /?n=query HTTP/1.1\r\nReferer: /?a;n=no\r\nCookie: " + header + "\r\nSet-Cookie: n=no\r\n\r\nn=body",
		"curl -v":            "> GET / HTTP/2\n> User-Agent: curl/8.5.0\n> Cookie: " + header + "\n< set-cookie: n=no",
		"Chrome's panel":     "accept\n*/*;q=0.8\ncookie\n" + header + "\npriority\nu=0, i",
		"older panel":        "Cookie:\n" + header + "\nPriority:\nu=0, i",
		"fetch":              "fetch(\"/\", {\n  \"headers\": {\n    \"cookie\": \"" + header + "\",\n    \"Referer\": \"/?n=no\"\n  },\n});",
		"Chrome, bash":       "curl 'https://example.org/?n=no' \\\n  -H 'accept: */*;q=0.8' \\\n  -b '" + header + "' \\\n  --data-raw 'n=body'",
		"Chrome, bash, $''":  `curl 'https://example.org/' -b $'x=it\'s\u0021; ` + header + "'",
		"Chrome, cmd":        "curl ^\"https://example.org/^\" ^\r\n  -H ^\"sec-ch-ua: ^\\^\"Chromium^\\^\";v=^\\^\"1^\\^\"^\" ^\r\n  -b ^\"" + cmd + "^\"",
		"older Chrome, cmd":  `curl "https://example.org/" -H "cookie: ` + cmd + `" --compressed`,
		"Firefox, bash":      "$ curl 'https://example.org/' --compressed -H 'Accept: */*' -H 'Cookie: " + header + "' -H 'TE: trailers'",
		"Firefox, cmd":       "curl.exe ^\"https://example.org/^\" ^\n  -H ^\"Cookie: " + cmd + "^\" ^\n  -H ^\"TE: trailers^\"",
		"older Firefox, cmd": `C:\>curl "https://example.org/" -H "Cookie: ` + strings.ReplaceAll(header, "%", `"%"`) + `"`,
		"long options":       "curl --cookie n=id --header='Cookie: n.a0=" + long + "' https://example.org/",
		"one option":         "  -H 'Cookie: " + header + "' \\",
	} {
		got := slices.DeleteFunc(parsePaste(textfile.Plain([]byte(text))), func(p pair) bool { return p.name == "x" })
		assert.Equal(t, want, got, name)
	}
}

func TestHeaderWrappedAtAnyWidthIsRead(t *testing.T) {
	want := []pair{{"__Host-n", strings.Repeat("i", 22)}, {"__Host-n.a0", strings.Repeat("r", 150)}, {"__Host-n.at", strings.Repeat("t", 36)}}
	for width := 64; width <= 200; width++ {
		var text []byte
		for line := range slices.Chunk([]byte("Cookie: "+joinPairs(want)), width) {
			text = append(append(text, line...), '\n')
		}
		assert.Equal(t, want, parsePaste(string(text)), width)
	}
}
