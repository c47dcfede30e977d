package signon

import (
	"io"
	"maps"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"
)

// A form is one that was posted without a session.
type form struct{ action, body string }

type field struct{ Name, Value string }

// readForm returns no form unless it is to be sent again. Another site's never is,
// since it would then pass for this site's own.
func (f *Flow) readForm(r *http.Request) (form, error) {
	if !f.ReplayForms || !f.isFromThisSite(r) {
		return form{}, nil
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, maxBytes))
	posted := form{ownURL(r), string(body)}
	if len(body) == 0 { // Other middleware may have read it.
		posted.body = r.PostForm.Encode()
	}
	media, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	if _, ok := posted.fields(); !ok || err != nil || media != "application/x-www-form-urlencoded" || LocalURL(posted.action) != posted.action {
		return form{}, ErrFormTooLarge
	}
	return posted, nil
}

// fields keeps their order. It is not ok if a page could not hold them as they are.
func (f form) fields() (fields []field, ok bool) {
	for pair := range strings.SplitSeq(f.body, "&") {
		name, value, _ := strings.Cut(pair, "=")
		name, errName := url.QueryUnescape(name)
		value, errValue := url.QueryUnescape(value)
		if errName != nil || errValue != nil || !utf8.ValidString(name+"="+value) || strings.Contains(name+value, "\x00") {
			return nil, false
		}
		if pair != "" {
			fields = append(fields, field{name, value})
		}
	}
	return fields, true
}

func fieldsOf(values url.Values) (fields []field) {
	for _, name := range slices.Sorted(maps.Keys(values)) {
		for _, value := range values[name] {
			fields = append(fields, field{name, value})
		}
	}
	return fields
}
