package sealer_test

import (
	"fmt"
	"log"
	"time"

	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/sealer"
)

func Example() {
	ring, err := keys.NewRing([]*keys.Key{keys.Generate("1")})
	if err != nil {
		log.Fatal(err)
	}
	s, now := sealer.New(ring, "shop", "download link"), time.Now()
	sealed, err := s.Seal([]byte("invoice 17"), []byte("user1"), now.Add(time.Hour))
	if err != nil {
		log.Fatal(err)
	}

	plaintext, err := s.Open(sealed, []byte("user1"), now)
	fmt.Println(string(plaintext), err)
	_, err = s.Open(sealed, []byte("user2"), now)
	fmt.Println(err)
	_, err = s.Open(sealed, []byte("user1"), now.Add(time.Hour))
	fmt.Println(err)
	// Output:
	// invoice 17 <nil>
	// sealer: the value is not authentic
	// sealer: the value has expired
}
