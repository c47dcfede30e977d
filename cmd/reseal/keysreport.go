package main

import (
	"fmt"
	"io"
	"regexp"
	"text/tabwriter"

	"github.com/reseal-go/reseal/keys"
)

type keyName struct {
	Label       string  `json:"label"`
	Fingerprint keys.ID `json:"fingerprint"`
}

func nameOf(k *keys.Key) keyName { return keyName{safeLabel(k.Label()), k.ID()} }

func (k keyName) String() string { return fmt.Sprintf("%s (%s)", show(k.Label), k.Fingerprint) }

var base64Run = regexp.MustCompile(`[A-Za-z0-9+/]{22,}`)

// safeLabel hides a label that a slip in editing may have filled with a key.
func safeLabel(label string) string {
	if base64Run.MatchString(label) {
		return "(hidden: like a key)"
	}
	return label
}

type editReport struct {
	Added           *keyName  `json:"added"`
	Removed         []keyName `json:"removed"`
	LifetimeSeconds float64   `json:"lifetime_seconds,omitzero"`
	Notes           []string  `json:"notes"`

	verb string // for a removal
}

func newEditReport(change keys.Change, verb string, notes ...string) editReport {
	r := editReport{Removed: []keyName{}, Notes: notes, verb: verb}
	if change.Added != nil {
		r.Added = new(nameOf(change.Added))
	}
	for _, k := range change.Removed {
		r.Removed = append(r.Removed, nameOf(k))
	}
	return r
}

func (r editReport) text(w io.Writer) {
	if r.Added != nil {
		fmt.Fprintf(w, "Added key %s.\n", r.Added)
	}
	for _, k := range r.Removed {
		fmt.Fprintf(w, "%s key %s.\n", r.verb, k)
	}
	if r.verb != "" && len(r.Removed) == 0 {
		fmt.Fprintf(w, "%s no key.\n", r.verb)
	}
	printNotes(w, r.Notes)
}

type checkReport struct{ *keys.Report }

func checkFile(path string, options ...keys.Option) (checkReport, error) {
	r, err := keys.Check(path, options...)
	if err != nil {
		return checkReport{}, err
	}
	for i, k := range r.Keys {
		r.Keys[i].Label, r.Keys[i].SealsFrom = safeLabel(k.Label), k.SealsFrom.UTC()
	}
	return checkReport{r}, nil
}

func (r checkReport) text(w io.Writer) {
	for _, p := range r.Errors {
		fmt.Fprintln(w, "Error:", p)
	}
	for _, p := range r.Warnings {
		fmt.Fprintln(w, "Warning:", p)
	}
	fmt.Fprintf(w, "%s, %s, %s. The ring's fingerprint is %s.\n",
		count(len(r.Keys), "key"), count(len(r.Errors), "error"), count(len(r.Warnings), "warning"), r.Fingerprint)
}

type listReport struct{ checkReport }

func (r listReport) text(w io.Writer) {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "LABEL\tFINGERPRINT\tADDED\tSTATE")
	for _, k := range r.Keys {
		added, state := "unknown", string(k.State)
		if !k.Added.IsZero() {
			added = showTime(k.Added)
		}
		if !k.SealsFrom.IsZero() {
			state += " until " + showTime(k.SealsFrom)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", show(k.Label), k.ID, added, state)
	}
	_ = table.Flush() // w is in memory
	r.checkReport.text(w)
}
