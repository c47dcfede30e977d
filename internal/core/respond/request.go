package respond

import (
	"context"
	"io"
	"net/http"
	"reflect"
	"strings"
)

// Lend puts into lent the copy of r that middleware must make to give it a context.
// Call [Return] when the handler is done with it.
func Lend(ctx context.Context, r, lent *http.Request) {
	if len(r.TransferEncoding) > 0 && r.Trailer == nil {
		// The server puts unannounced trailers into r alone, unless both share a map.
		r.Trailer = http.Header{}
	}
	*lent = *r.WithContext(ctx)
}

// Return gives r what a handler did to its copy, since the server and outer
// middleware look there for an upload's files, the route and so on. It writes only
// the fields that the handler wrote, so it races with no more than that would have.
// The writer is the one that came with r.
func Return(w http.ResponseWriter, r, lent *http.Request) {
	if !sameBody(r.Body, lent.Body) {
		if r.Body = lent.Body; passedLimit(r.Body) {
			// The server closes the connection for this, but only a MaxBytesReader
			// that was given the server's own writer can tell it.
			_, _ = http.MaxBytesReader(w, io.NopCloser(strings.NewReader("x")), 0).Read(make([]byte, 1))
		}
	}
	if r.Pattern != lent.Pattern {
		r.Pattern = lent.Pattern
		for _, rest, ok := strings.Cut(r.Pattern, "{"); ok; _, rest, ok = strings.Cut(rest, "{") {
			if name, _, _ := strings.Cut(rest, "}"); name != "$" {
				name = strings.TrimSuffix(name, "...")
				r.SetPathValue(name, lent.PathValue(name))
			}
		}
	}
	update(&r.MultipartForm, lent.MultipartForm)
	update(&r.URL, lent.URL)
	update(&r.Method, lent.Method)
	update(&r.Host, lent.Host)
	update(&r.RemoteAddr, lent.RemoteAddr)
	update(&r.RequestURI, lent.RequestURI)
	update(&r.TLS, lent.TLS)
	update(&r.Close, lent.Close)
	update(&r.ContentLength, lent.ContentLength)
	updateMap(&r.Header, lent.Header)
	if lent.Form != nil || lent.PostForm != nil || lent.Trailer != nil {
		updateMap(&r.Form, lent.Form)
		updateMap(&r.PostForm, lent.PostForm)
		updateMap(&r.Trailer, lent.Trailer)
	}
}

func update[T comparable](field *T, value T) {
	if *field != value {
		*field = value
	}
}

func updateMap[M ~map[string][]string](field *M, value M) {
	if value != nil && reflect.ValueOf(*field).UnsafePointer() != reflect.ValueOf(value).UnsafePointer() {
		*field = value
	}
}

// sameBody is == without its panic for a type that cannot be compared.
func sameBody(a, b io.ReadCloser) bool {
	if a == nil || a == http.NoBody {
		return a == b
	}
	return reflect.ValueOf(a).Comparable() && a == b
}

var limitedBody = reflect.TypeOf(http.MaxBytesReader(nil, nil, 0))

// passedLimit reports whether body is an [http.MaxBytesReader] that has refused
// to go on. An empty read of that one type only repeats its error.
func passedLimit(body io.ReadCloser) bool {
	if reflect.TypeOf(body) != limitedBody {
		return false
	}
	_, err := body.Read(nil)
	_, passed := err.(*http.MaxBytesError) //nolint:errorlint // never wrapped
	return passed
}
