// Package respond lets middleware have the last word on a response's headers.
package respond

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"
)

// A Finisher completes a response's headers.
type Finisher interface {
	// BeforeHeaders is called once, just before the headers are sent.
	BeforeHeaders(http.Header)
}

// A Writer calls a Finisher before the headers are sent, and otherwise does
// all that the writer inside it can.
type Writer struct {
	inner    http.ResponseWriter
	finisher Finisher
	finished atomic.Bool
}

// Wrap sets w up around inner, and returns what to give the handler. That is
// an [http.Hijacker] or an [http.Pusher] only if inner, or a writer inside it, is one.
func (w *Writer) Wrap(inner http.ResponseWriter, c Finisher) http.ResponseWriter {
	w.inner, w.finisher = inner, c
	var outer http.ResponseWriter = w
	for ; inner != nil; inner = unwrap(inner) { // as find does, but generic code asserts slowly
		switch inner.(type) {
		case http.Hijacker:
			return hijacker{w}
		case http.Pusher:
			outer = pusher{w}
		}
	}
	return outer
}

// find returns the outermost writer that is a T.
func find[T any](w http.ResponseWriter) (found T, ok bool) {
	for ; w != nil && !ok; w = unwrap(w) {
		found, ok = w.(T)
	}
	return found, ok
}

// unwrap returns the writer inside w, or nil.
func unwrap(w http.ResponseWriter) http.ResponseWriter {
	if outer, ok := w.(interface{ Unwrap() http.ResponseWriter }); ok {
		return outer.Unwrap()
	}
	return nil
}

// Finish calls the Finisher, if the handler has not caused that yet.
func (w *Writer) Finish() {
	if !w.finished.Load() && !w.finished.Swap(true) {
		w.finisher.BeforeHeaders(w.inner.Header())
	}
}

// Header implements [http.ResponseWriter].
func (w *Writer) Header() http.Header { return w.inner.Header() }

// WriteHeader implements [http.ResponseWriter]. An informational response
// leaves the headers open, since the real one is still to come.
func (w *Writer) WriteHeader(status int) {
	if status >= http.StatusOK || status == http.StatusSwitchingProtocols {
		w.Finish()
	}
	w.inner.WriteHeader(status)
}

// Write implements [http.ResponseWriter].
func (w *Writer) Write(b []byte) (int, error) {
	w.Finish()
	return w.inner.Write(b)
}

// WriteString implements [io.StringWriter].
func (w *Writer) WriteString(s string) (int, error) {
	w.Finish()
	return io.WriteString(w.inner, s)
}

// ReadFrom implements [io.ReaderFrom], which keeps sendfile working.
func (w *Writer) ReadFrom(r io.Reader) (int64, error) {
	w.Finish()
	if from, ok := w.inner.(io.ReaderFrom); ok {
		return from.ReadFrom(r)
	}
	return io.Copy(w.inner, r)
}

// Flush implements [http.Flusher].
func (w *Writer) Flush() { _ = w.FlushError() }

// FlushError serves [http.ResponseController].
func (w *Writer) FlushError() error {
	w.Finish()
	return http.NewResponseController(w.inner).Flush()
}

// CloseNotify serves frameworks, such as gin, that assume every writer has it.
func (w *Writer) CloseNotify() <-chan bool {
	if n, ok := find[interface{ CloseNotify() <-chan bool }](w.inner); ok {
		return n.CloseNotify()
	}
	return nil
}

// Format keeps the finisher, which knows the cookies, out of a printed writer.
func (w *Writer) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "reseal writer around %T", w.inner) }

// Unwrap serves [http.ResponseController].
func (w *Writer) Unwrap() http.ResponseWriter { return w.inner }

type hijacker struct{ *Writer }

// Hijack finishes first, for callers who send Header themselves.
func (h hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	h.Finish()
	return http.NewResponseController(h.inner).Hijack()
}

type pusher struct{ *Writer }

// Push implements [http.Pusher].
func (p pusher) Push(target string, opts *http.PushOptions) error {
	inner, _ := find[http.Pusher](p.inner)
	return inner.Push(target, opts)
}
