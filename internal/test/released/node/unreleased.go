package main

// Only today's build gets this file, so it may use API that no release has. An init
// function here can add to routes and options. When that API is released, rename
// the file after the last release that lacks it, as after_751b5c9.go is named.
