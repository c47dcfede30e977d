// Package gorilla serves applications that use github.com/gorilla/sessions or
// github.com/gorilla/securecookie. Neither of its parts logs anyone out.
//
// A [Codec] keeps the gorilla store, and replaces its fixed keys with a
// [keys.Ring], which rotates when its file is edited.
//
// A [Migration] leaves gorilla: it turns each old cookie into a Reseal session,
// once, and deletes the cookie.
package gorilla
