package keys_test

import (
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/reseal-go/reseal/keys"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func ExampleWatch() {
	dir := must(os.MkdirTemp("", "keys"))
	defer func() { _ = os.RemoveAll(dir) }()
	path := filepath.Join(dir, "sealer.keys")
	must(keys.Init(path))

	ring := must(keys.Watch(path))
	defer ring.Close()
	fmt.Println("sealing with", must(ring.Sealing()).Label())
	// Output: sealing with 1
}

func ExampleRotate() {
	dir := must(os.MkdirTemp("", "keys"))
	defer func() { _ = os.RemoveAll(dir) }()
	path := filepath.Join(dir, "sealer.keys")
	must(keys.Init(path))

	must(keys.Rotate(path, 8*time.Hour))
	for _, k := range must(keys.Check(path)).Keys {
		fmt.Println(k.Label, k.State)
	}
	fmt.Println("revoked", must(keys.Revoke(path, "1")).Removed[0].Label())
	for _, k := range must(keys.Check(path)).Keys {
		fmt.Println(k.Label, k.State)
	}
	// Output:
	// 1 sealing
	// 2 pending
	// revoked 1
	// 2 sealing
}

func ExampleNewRing() {
	old, fresh := keys.Generate("old"), keys.Generate("fresh")
	ring := must(keys.NewRing([]*keys.Key{old}))
	if err := ring.Replace([]*keys.Key{old, fresh}); err != nil {
		log.Fatal(err)
	}
	fmt.Println("fresh opens:", ring.Snapshot().Has(fresh.ID()))
	fmt.Println("sealing with", must(ring.Sealing()).Label())
	// Output:
	// fresh opens: true
	// sealing with old
}

func ExampleParse() {
	_, err := keys.Parse([]byte("# production\ndGVzdC1rZXktMS14eHh4eA==\n"))
	fmt.Println(err)
	// Output: keys: line 2: no colon; write a key as label:base64, or start a comment with #
}
