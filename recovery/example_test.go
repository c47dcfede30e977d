package recovery_test

import (
	"fmt"
	"log"
	"time"

	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/recovery"
)

func Example() {
	key := keys.Generate("1")
	ring, err := keys.NewRing([]*keys.Key{key})
	if err != nil {
		log.Fatal(err)
	}
	id, now := [16]byte{1, 2, 3}, time.Now().UnixMilli() // a real ID is random
	s := recovery.Session{
		Key: key.ID(), IDHash: recovery.HashID(id), Handle: recovery.HashID(id), Subject: "user1",
		Created: now, Written: now, AuthnTime: now, Expires: now + time.Hour.Milliseconds(),
	}
	if s.Attributes, err = s.Attributes.With("groups", []string{"staff", "admin"}); err != nil {
		log.Fatal(err)
	}
	sealed, err := recovery.NewCodec(ring, "default").Seal(nil, &s)
	if err != nil {
		log.Fatal(err)
	}

	// On any node with the ring:
	opened, err := recovery.NewCodec(ring, "default").Open(sealed)
	if err != nil {
		log.Fatal(err)
	}
	groups, _ := opened.Attributes.Values("groups")
	fmt.Println(opened.Subject, groups, opened.IDHash == recovery.HashID(id))
	// Output: user1 [staff admin] true
}
