package gossip_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store/gossip"
	"github.com/reseal-go/reseal/store/storetest"
)

// Two nodes share a logout. In an application, the manager calls Follow and
// Publish.
func Example() {
	ring, err := keys.NewRing([]*keys.Key{keys.Generate("1")})
	if err != nil {
		log.Fatal(err)
	}
	start := func(join ...string) (*gossip.Store, *storetest.Replica) {
		node, err := gossip.New(gossip.Config{Keys: ring, Bind: "127.0.0.1:0", Join: join, Application: "shop"})
		if err != nil {
			log.Fatal(err)
		}
		replica := new(storetest.Replica)
		go func() { _ = node.Follow(context.Background(), replica) }() // until Close
		for replica.Syncs() == 0 {
			time.Sleep(10 * time.Millisecond)
		}
		return node, replica
	}
	first, onFirst := start()
	second, onSecond := start(first.Addr())

	logout := storetest.Records(1)
	onSecond.Add(logout)
	fmt.Println(second.Publish(context.Background(), logout))
	fmt.Println("the first node has it:", onFirst.Has(logout[0]))
	fmt.Println(second.Close(), first.Close())
	// Output:
	// <nil>
	// the first node has it: true
	// <nil> <nil>
}
