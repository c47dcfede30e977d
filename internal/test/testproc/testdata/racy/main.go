// Racy has a data race.
package main

import "sync"

func main() {
	var count int
	var both sync.WaitGroup
	both.Go(func() { count++ })
	both.Go(func() { count++ })
	both.Wait()
}
