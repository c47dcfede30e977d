package redisstore_test

import (
	"log"
	"os"

	"github.com/redis/go-redis/v9"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/redisstore"
)

// Share logouts through Redis. To keep sessions there too, set
// Config.Storage.Store instead.
func Example() {
	ring, err := keys.Watch("sealer.keys")
	if err != nil {
		log.Print(err)
		return
	}
	defer ring.Close()

	client := redis.NewClient(&redis.Options{Addr: "127.0.0.1:6379", Password: os.Getenv("REDIS_PASSWORD")})
	defer func() { _ = client.Close() }()
	shared, err := redisstore.New(client, redisstore.Config{Prefix: "shop"})
	if err != nil {
		log.Print(err)
		return
	}

	// New returns once the node has loaded the records.
	m, err := reseal.New(reseal.Config{Keys: ring, Sharing: reseal.Sharing{Stores: []store.Revocations{shared}}})
	if err != nil {
		log.Print(err)
		return
	}
	defer m.Close()
}
