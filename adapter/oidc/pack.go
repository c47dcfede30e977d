package oidc

import (
	"encoding/base64"
	"encoding/binary"
	"strings"

	"github.com/reseal-go/reseal/internal/core/wire"
)

const (
	base64URL   = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
	literalBits = 3
)

// pack takes a quarter off tokens, which are mostly base64url already and would be
// encoded again for the cookie. Each piece is a count of decoded groups and of literal
// bytes, followed by both.
func pack(text string) string {
	var b []byte
	for text != "" {
		run := len(text) - len(strings.TrimLeft(text, base64URL))
		groups, end := run/4, min(run+1, len(text))
		b = binary.AppendUvarint(b, uint64(groups<<literalBits|(end-4*groups)))
		b, _ = base64.RawURLEncoding.AppendDecode(b, []byte(text[:4*groups])) // whole groups of its alphabet
		b, text = append(b, text[4*groups:end]...), text[end:]
	}
	return string(b)
}

// unpack returns "" for what pack cannot have made.
func unpack(packed string) string { return unpackLines(packed, -1) }

// unpackLines stops after that many lines, unless that is negative.
func unpackLines(packed string, lines int) string {
	buf := wire.Borrow()
	defer buf.Release()
	buf.B = append(buf.B, packed...) // and the text after it
	for b := buf.B; len(b) > 0 && lines != 0; {
		head, size := binary.Uvarint(b)
		decoded := head >> literalBits * 3
		end := decoded + head%(1<<literalBits)
		if size <= 0 || end > uint64(len(b)-size) {
			return ""
		}
		b = b[size:]
		buf.B, b = append(base64.RawURLEncoding.AppendEncode(buf.B, b[:decoded]), b[decoded:end]...), b[end:]
		if end > decoded && buf.B[len(buf.B)-1] == '\n' {
			lines--
		}
	}
	return string(buf.B[len(packed):])
}
