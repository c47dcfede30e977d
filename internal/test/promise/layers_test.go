package promise

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A layer is some of the module's packages. Each is named by its folder, which
// stands for the folders below it too; "." is the root package alone.
type layer struct {
	name     string
	packages []string
	barred   []string // besides the layers above: folders of the module, or packages of the standard library
	noClock  bool
}

// layers is in order from the top. A package may import its own layer and those below.
var layers = []layer{
	{name: "programs", packages: []string{"cmd/reseal", "example", "internal/ontop/gateway", "internal/ontop/shareurl"}},
	{
		name: "on top", packages: []string{"adapter", "upstream", "virtual", "device", "admin", "resealtest", "internal/ontop", "internal/signon"},
		barred: []string{"internal/core/cookie", "internal/core/node", "internal/core/persist", "internal/core/lifecycle"},
	},
	{name: "API", packages: []string{"."}},
	{name: "the browser's copy", packages: []string{"internal/core/cookie"}, barred: []string{"internal/core/node", "internal/core/persist", "store"}},
	{name: "the node", packages: []string{"internal/core/node"}, barred: []string{"net/http"}},
	{name: "the database's copy", packages: []string{"internal/core/persist"}, barred: []string{"net/http"}},
	{
		name: "decisions", packages: []string{"internal/core/lifecycle"},
		barred: []string{"net/http", "sync", "os", "context", "log/slog", "crypto/rand", "math/rand"}, noClock: true,
	},
	// The rest of internal/core is parts. A new public package must be listed.
	{name: "parts", packages: []string{"cidr", "keys", "recovery", "reverseindex", "revocation", "sealer", "store", "internal/core", "internal/binding"}},
}

const testSupport = "internal/test"

func within(path string, folders ...string) bool {
	return slices.ContainsFunc(folders, func(folder string) bool { return path == folder || strings.HasPrefix(path, folder+"/") })
}

// depth returns the index of a package's layer, or -1.
func depth(folder string) int {
	return slices.IndexFunc(layers, func(l layer) bool { return within(folder, l.packages...) })
}

// folderOf returns the folder of one of the module's packages, or else its import path.
func folderOf(importPath string) (folder string, ours bool) {
	if importPath == module {
		return ".", true
	}
	return strings.CutPrefix(importPath, module+"/")
}

// violations returns the rules that a source file of the package in folder breaks.
func violations(t *testing.T, folder, source string) (broken []string) {
	t.Helper()
	file, err := parser.ParseFile(token.NewFileSet(), folder, source, parser.SkipObjectResolution)
	require.NoError(t, err)
	own := depth(folder)
	if own < 0 {
		return []string{"has no layer"}
	}
	for _, spec := range file.Imports {
		path, err := strconv.Unquote(spec.Path.Value)
		require.NoError(t, err)
		imported, ours := folderOf(path)
		switch {
		case ours && within(imported, testSupport):
			broken = append(broken, "imports test support: "+imported)
		case within(imported, layers[own].barred...) && imported != "sync/atomic": // which never waits
			broken = append(broken, "may not import "+imported)
		case ours && depth(imported) >= 0 && depth(imported) < own:
			broken = append(broken, fmt.Sprintf("imports upwards: %s (%s)", imported, layers[depth(imported)].name))
		case path == "time" && layers[own].noClock:
			broken = append(broken, clockReads(file, spec)...)
		}
	}
	return broken
}

func clockReads(file *ast.File, timeImport *ast.ImportSpec) (reads []string) {
	name := "time"
	if timeImport.Name != nil {
		name = timeImport.Name.Name
	}
	for node := range ast.Preorder(file) {
		if selector, ok := node.(*ast.SelectorExpr); ok && slices.Contains([]string{"Now", "Since", "Until"}, selector.Sel.Name) {
			if pkg, ok := selector.X.(*ast.Ident); ok && pkg.Name == name {
				reads = append(reads, "reads the clock: time."+selector.Sel.Name)
			}
		}
	}
	return reads
}

// It reads the source files of every platform.
func TestImportsPointDownTheLayers(t *testing.T) {
	for _, importPath := range goList(t, "./...") {
		folder, _ := folderOf(importPath)
		if within(folder, testSupport) {
			continue
		}
		paths, err := filepath.Glob(filepath.Join(moduleRoot, folder, "*.go"))
		require.NoError(t, err)
		require.NotEmpty(t, paths, folder)
		for _, path := range paths {
			if strings.HasSuffix(path, "_test.go") {
				continue
			}
			source, err := os.ReadFile(path)
			require.NoError(t, err)
			for _, rule := range violations(t, folder, string(source)) {
				t.Errorf("%s %s", filepath.Join(folder, filepath.Base(path)), rule)
			}
		}
	}
}

func TestTheLayerCheckCatchesEachViolation(t *testing.T) {
	for _, c := range []struct{ folder, source, want string }{ // @ is the module
		{"cmd/reseal", `import ("@"; "@/adapter/saml"; "@/internal/core/cookie"; "@/internal/ontop/shareurl")`, ""},
		{"adapter/saml", `import ("@"; "@/admin"; "@/internal/core/ratelog"; "net/http")`, ""},
		{"internal/core/node", `import ("@/internal/core/persist"; "@/internal/core/lifecycle"; "sync"; "time"); var _ = time.Now()`, ""},
		{"internal/core/lifecycle", `import ("@/keys"; "time"); var _ time.Time; var _ = op.Now`, ""},

		{"newcomer", ``, "has no layer"},
		{"keystore", ``, "has no layer"},
		{"admin", `import "@/internal/ontop/shareurl"`, "imports upwards: internal/ontop/shareurl (programs)"},
		{".", `import "@/virtual"`, "imports upwards: virtual (on top)"},
		{"internal/core/cookie", `import "@"`, "imports upwards: . (API)"},
		{"internal/core/node", `import "@/internal/core/cookie"`, "imports upwards: internal/core/cookie (the browser's copy)"},
		{"internal/core/persist", `import "@/internal/core/node"`, "imports upwards: internal/core/node (the node)"},
		{"internal/core/lifecycle", `import "@/internal/core/persist"`, "imports upwards: internal/core/persist (the database's copy)"},
		{"store/gossip", `import "@/internal/core/lifecycle"`, "imports upwards: internal/core/lifecycle (decisions)"},
		{"internal/newcomer", ``, "has no layer"},
		{"internal/core/newcomer", `import "@"`, "imports upwards: . (API)"},
		{".", `import "@/internal/signon"`, "imports upwards: internal/signon (on top)"},
		{"internal/core/cookie", `import "@/internal/core/persist"`, "may not import internal/core/persist"},
		{"internal/core/lifecycle", `import "crypto/rand"`, "may not import crypto/rand"},
		{"adapter/oidc", `import "@/internal/core/node"`, "may not import internal/core/node"},
		{"internal/core/node", `import "net/http"`, "may not import net/http"},
		{"internal/core/persist", `import "net/http"`, "may not import net/http"},
		{"internal/core/lifecycle", `import "os/exec"`, "may not import os/exec"},
		{"internal/core/lifecycle", `import "sync/atomic"`, ""},
		{"internal/core/lifecycle", `import "time"; var _ = time.Now()`, "reads the clock: time.Now"},
		{"internal/core/lifecycle", `import clock "time"; var _ = clock.Since`, "reads the clock: time.Since"},
		{"example", `import "@/internal/test/memstore"`, "imports test support: internal/test/memstore"},
	} {
		broken := violations(t, c.folder, "package p; "+strings.ReplaceAll(c.source, "@", module))
		assert.Equal(t, c.want, strings.Join(broken, "; "), "%s: %s", c.folder, c.source)
	}
}
