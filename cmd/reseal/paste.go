package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/reseal-go/reseal/internal/core/textfile"
)

// A pair is one cookie of a request.
type pair struct{ name, value string }

func joinPairs(pairs []pair) string {
	texts := make([]string, len(pairs))
	for i, p := range pairs {
		texts[i] = p.name + "=" + p.value
	}
	return strings.Join(texts, "; ")
}

// readPaste returns the cookies on standard input.
func (c *console) readPaste() ([]pair, error) {
	if f, ok := c.in.(*os.File); ok && isTerminal(f) {
		fmt.Fprintln(c.err, "Paste the Cookie header, then press Enter and Ctrl-D. A terminal cuts long lines: use a file or a pipe for those.")
	}
	data, err := textfile.ReadAll(c.in)
	if err != nil {
		return nil, fmt.Errorf("cannot read standard input: %w; give just the Cookie header", err)
	}
	pairs := parsePaste(textfile.Plain(data))
	if len(pairs) == 0 {
		return nil, errors.New("standard input has no cookie; give a request's Cookie header, all its headers, or what a browser's \"Copy as cURL\" gives")
	}
	return pairs, nil
}

func isTerminal(f *os.File) bool {
	info, err := f.Stat()
	null, _ := os.Stat(os.DevNull)
	return err == nil && info.Mode()&fs.ModeCharDevice != 0 && !os.SameFile(info, null)
}

var (
	curlStart   = regexp.MustCompile(`(?im)^(?:[^\n=]*[$#%>] ?|[ \t]*)(?:curl(?:\.exe)?|-H|-b|--header|--cookie)\s`)
	cookieLabel = regexp.MustCompile(`(?i)^[>\s"']*cookie["']?(?:\s*:|\t|$)`)
	otherHeader = regexp.MustCompile(`^[<>\s"':]*[\w-]+["']?:`)
)

func parsePaste(text string) (pairs []pair) {
	var headers []string
	if at := curlStart.FindStringIndex(text); at != nil {
		headers = curlCookies(text[at[0]:])
	}
	if headers == nil {
		headers = headerCookies(strings.Split(text, "\n"))
	}
	for _, header := range headers {
		for text := range strings.SplitSeq(header, ";") {
			if name, value, ok := strings.Cut(text, "="); ok {
				const wrapping = " \t\"'`,"
				pairs = append(pairs, pair{strings.Trim(name, wrapping), strings.Trim(value, wrapping)})
			}
		}
	}
	return pairs
}

// headerCookies returns the values of the Cookie headers or, if no line has that
// label, the lines that are no other header.
func headerCookies(lines []string) []string {
	labelled := slices.ContainsFunc(lines, cookieLabel.MatchString)
	var found strings.Builder
	var previous string // the line before, if it held cookies
	awaited := false    // a browser's panel puts a header's value on the line after its name
	for _, line := range lines {
		line = strings.TrimSpace(line)
		switch label := cookieLabel.FindString(line); {
		case label != "":
			found.WriteString("\n" + line[len(label):])
			if previous, awaited = line, label == line; awaited {
				previous = ""
			}
		case line == "" || otherHeader.MatchString(line):
			previous = ""
		case awaited:
			found.WriteString(line)
			if awaited = false; strings.HasSuffix(line, ";") {
				previous = line
			}
		case wrapped(previous, line):
			found.WriteString(line)
			previous = line
		case previous != "" || !labelled:
			found.WriteString("\n" + line)
			previous = line
		}
	}
	return strings.Split(found.String(), "\n")
}

// wrapped reports whether a mail program or a terminal broke a cookie between two lines.
func wrapped(previous, line string) bool {
	const narrowest, widest = 60, 200
	if len(previous) < narrowest || len(previous) > widest || strings.HasSuffix(previous, ";") {
		return false
	}
	head, _, _ := strings.Cut(line, ";")
	end := strings.LastIndexByte(previous, ';')
	inName := end >= 0 && !strings.Contains(previous[end:], "=")
	return inName || !strings.ContainsAny(head, "= ")
}

// curlCookies returns the cookies that a curl command line would send.
func curlCookies(commandLine string) (headers []string) {
	// The caret is cmd's escape, and occurs in no cookie that we read.
	words := shellWords(strings.ReplaceAll(commandLine, "^", ""))
	for i, word := range words {
		option, value := word, ""
		switch {
		case strings.HasPrefix(word, "--"):
			option, value, _ = strings.Cut(word, "=")
		case len(word) > 2:
			option, value = word[:2], word[2:]
		}
		if value == "" && i+1 < len(words) {
			value = words[i+1]
		}
		switch option {
		case "-b", "--cookie":
			headers = append(headers, value)
		case "-H", "--header":
			if label := cookieLabel.FindString(value); label != "" {
				headers = append(headers, value[len(label):])
			}
		}
	}
	return headers
}

// shellWords splits as a POSIX shell does, which also serves for what browsers
// write for cmd. A backslash stands for the character after it: the numeric
// escapes of $'…' occur only in other software's cookies. Line breaks in a word go.
func shellWords(s string) (words []string) {
	var word []byte
	var quote byte // 0, ', " or, for $'…', $
	for i := 0; i < len(s); i++ {
		switch c := s[i]; {
		case c == '\\' && quote != '\'' && i+1 < len(s):
			if i++; s[i] != '\n' {
				word = append(word, s[i])
			}
		case quote == 0 && strings.HasPrefix(s[i:], "$'"):
			quote = '$'
			i++
		case quote == 0 && (c == '\'' || c == '"'):
			quote = c
		case quote == '"' && c == '"', (quote == '\'' || quote == '$') && c == '\'':
			quote = 0
		case quote == 0 && (c == ' ' || c == '\t' || c == '\n'):
			if len(word) > 0 {
				words, word = append(words, string(word)), word[:0]
			}
		case c != '\n':
			word = append(word, c)
		}
	}
	return append(words, string(word))
}
