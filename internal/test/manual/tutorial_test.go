package manual

import (
	"flag"
	"net/http"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
)

var (
	fingerprint = regexp.MustCompile(`\b[0-9a-f]{16}\b`)
	loopback    = regexp.MustCompile(`127\.0\.0\.1:\d+`)
)

// A terminal plays the tutorial's transcripts. It stands in for cp and curl, so that only Go is needed.
type terminal struct {
	t            *testing.T
	dir          string
	hello        string
	nodes        map[string]*testproc.Process // by address
	jars         map[string]*browser          // by file name
	addresses    map[string]string            // from the page's to this run's
	fingerprints map[string]string            // likewise
}

func TestTheTutorialPrintsWhatThePageShows(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	const page = "docs/tutorial.md"
	term := &terminal{
		t: t, dir: t.TempDir(), hello: build(t, page, pageAddress),
		nodes: map[string]*testproc.Process{}, jars: map[string]*browser{},
		addresses: map[string]string{}, fingerprints: map[string]string{},
	}
	transcript := "\n" + strings.Join(blocks(t, page, "console"), "")
	for _, step := range strings.Split(transcript, "\n$ ")[1:] {
		line, output, _ := strings.Cut(step, "\n")
		t.Log("$", line)
		term.play(strings.Fields(loopback.ReplaceAllStringFunc(line, term.address)), strings.TrimSpace(output))
	}
	require.Len(t, term.nodes, 2)
	require.Len(t, term.fingerprints, 2)
}

func (term *terminal) address(onPage string) string {
	if term.addresses[onPage] == "" {
		term.addresses[onPage] = testproc.FreeAddr(term.t)
	}
	return term.addresses[onPage]
}

func (term *terminal) withOwnKeys(output string) string {
	return fingerprint.ReplaceAllStringFunc(output, func(onPage string) string { return term.fingerprints[onPage] })
}

func (term *terminal) play(words []string, want string) {
	t := term.t
	switch program, args := words[0], words[1:]; program {
	case "./hello":
		addr := args[1]
		if running := term.nodes[addr]; running != nil {
			running.Kill()
		}
		term.nodes[addr] = start(t, testproc.Command{Path: term.hello, Args: args, Dir: term.dir, Addr: addr})
	case "reseal":
		got := runCommand(t, term.dir, args...)
		if strings.HasPrefix(want, "Added key") {
			term.fingerprints[fingerprint.FindString(want)] = fingerprint.FindString(got)
		}
		require.Equal(t, term.withOwnKeys(want), got)
	case "cp":
		term.jars[args[1]] = term.jars[args[0]].clone()
	case "curl": // A reader types slowly enough for logouts and keys to reach the nodes.
		want = term.withOwnKeys(want)
		await(t, "curl prints "+want, func() bool { return term.curl(args) == want })
	default:
		t.Fatalf("the test cannot run %q", program)
	}
}

func (term *terminal) curl(args []string) string {
	flags := flag.NewFlagSet("curl", flag.ContinueOnError)
	read, write := flags.String("b", "", ""), flags.String("c", "", "")
	form, method := flags.String("d", "", ""), flags.String("X", http.MethodGet, "")
	require.NoError(term.t, flags.Parse(args))
	if *form != "" {
		*method = http.MethodPost
	}
	b := newBrowser(term.t)
	if *read != "" {
		require.Contains(term.t, term.jars, *read)
		b = term.jars[*read].clone()
	}
	if *write != "" {
		term.jars[*write] = b
	}
	return strings.TrimSpace(b.send(*method, flags.Arg(0), *form).body)
}

// runCommand runs reseal in dir, and returns what it printed.
func runCommand(t *testing.T, dir string, args ...string) string {
	t.Helper()
	cmd := exec.Command(testproc.Build(t, command), args...)
	cmd.Dir = dir
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", output)
	return strings.TrimSpace(string(output))
}
