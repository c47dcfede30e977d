package keys

import (
	"encoding/base64"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"time"
)

// State is what a key does in a ring. Keys open in every state.
type State string

// The states that a key passes through, in order.
const (
	Pending   State = "pending" // waits for its activation delay
	Sealing   State = "sealing" // seals new sessions
	OpensOnly State = "opens only"
)

// Status describes one key of a file.
type Status struct {
	Label     string    `json:"label"`
	ID        ID        `json:"fingerprint"`
	State     State     `json:"state"`
	Added     time.Time `json:"added,omitzero"`      // zero if the file does not say
	SealsFrom time.Time `json:"seals_from,omitzero"` // zero unless pending
}

// Problem is a fault in a key file, with its fix. It never quotes the file.
type Problem struct {
	Line    int    `json:"line,omitzero"` // from 1; 0 for the file as a whole
	Message string `json:"message"`
}

// String returns the message, after the line number if there is one.
func (p Problem) String() string {
	if p.Line == 0 {
		return p.Message
	}
	return fmt.Sprintf("line %d: %s", p.Line, p.Message)
}

// Report is what [Check] found. It quotes nothing of the file but the labels, which
// a slip in editing can fill with material: show them only to who may read the file.
type Report struct {
	Keys        []Status  `json:"keys"`        // oldest first
	Fingerprint string    `json:"fingerprint"` // as [Snapshot.Fingerprint]
	Errors      []Problem `json:"errors"`      // any of these fails [Watch]
	Warnings    []Problem `json:"warnings"`
}

// Check lists a file's keys, in the states that a node starting now would give
// them, and its faults. The error is for a file that cannot be read at all. It
// heeds [WithActivationDelay] and [WithClock].
func Check(path string, opts ...Option) (*Report, error) {
	set, err := newSettings(opts)
	if err != nil {
		return nil, err
	}
	doc, info, err := readDocument(path)
	if err != nil {
		return nil, fileError(path, err)
	}
	s := startingSchedule(doc, lastEdit(path, info), set)
	report := &Report{
		Keys:        statuses(s, doc.dates(), set.now()),
		Fingerprint: s.fingerprint,
		Errors:      append([]Problem{}, doc.badLines()...),
		Warnings:    doc.warnings(),
	}
	if len(s.keys) == 0 {
		report.Errors = append(report.Errors, Problem{Message: errEmpty.Error()})
	}
	if mode := info.Mode().Perm(); runtime.GOOS != "windows" && mode&0o077 != 0 {
		report.Warnings = append(report.Warnings, Problem{Message: fmt.Sprintf(
			"loose permissions (%04o): whoever can read or write the file can forge any session; run `chmod 600 FILE`", mode)})
	}
	return report, nil
}

func statuses(s *schedule, dates map[string]time.Time, now time.Time) []Status {
	list := make([]Status, len(s.keys))
	sealing := s.sealing(now)
	for i, k := range s.keys {
		list[i] = Status{Label: k.label, ID: k.id, State: OpensOnly, Added: dates[k.id.String()]}
		if i == sealing {
			list[i].State = Sealing
		} else if i > sealing {
			list[i].State, list[i].SealsFrom = Pending, s.from[i]
		}
	}
	return list
}

// warnings finds what is legal but likely a slip, or is read otherwise by Shibboleth.
func (d document) warnings() []Problem {
	found := []Problem{}
	labels, ids := map[string]int{}, map[ID]int{}
	for i, l := range d.lines {
		warn := func(format string, args ...any) {
			found = append(found, Problem{Line: i + 1, Message: fmt.Sprintf(format, args...)})
		}
		if _, ok := l.strayKey(); ok && l.err == nil {
			warn("Shibboleth reads this comment as a key; delete the line or its colon")
		}
		if l.key != nil {
			if n := ids[l.key.id]; n > 0 {
				warn("the same key as line %d; delete one of the two", n)
			} else if n := labels[l.key.label]; n > 0 {
				warn("the same label as line %d, whose key Shibboleth then ignores; change one label", n)
			}
			ids[l.key.id], labels[l.key.label] = i+1, i+1
			if l.hasTrailingComment() {
				warn("Shibboleth ignores a key with a comment after it; give the comment its own line")
			}
		}
		if i == len(d.lines)-1 && len(ids) > 0 {
			if l.key != nil && d.unterminated {
				warn("Shibboleth ignores a last line that has no newline; add one")
			}
			if _, ok := l.number(); !ok {
				warn("shib-seckeygen needs the last line to be a key with a number for its label; `reseal keys rotate FILE` adds one")
			}
		}
	}
	return found
}

// strayKey returns the key that Shibboleth finds in a comment or a bad line. It
// decodes whatever follows any line's first colon, skipping spaces.
func (l line) strayKey() (ID, bool) {
	if l.key != nil {
		return ID{}, false
	}
	_, value, _ := strings.Cut(l.text, ":")
	material, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(value), ""))
	if err != nil || len(material) < minMaterial {
		return ID{}, false
	}
	return newKey("", material).id, true
}

func (l line) hasTrailingComment() bool {
	_, value, _ := strings.Cut(l.text, ":")
	return l.key != nil && strings.Contains(value, "#")
}

// number returns the line's label, if it is a key whose label shib-seckeygen can add 1 to.
func (l line) number() (uint64, bool) {
	if l.key == nil {
		return 0, false
	}
	n, err := strconv.ParseUint(l.key.label, 10, 62)
	return n, err == nil
}
