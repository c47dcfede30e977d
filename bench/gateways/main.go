// Gateways measures reseal serve beside oauth2-proxy and mod_auth_openidc in one run,
// and prints Markdown. Run it from bench/, on Linux. docs/performance.md explains the method.
//
// It needs wrk, nginx, Debian's libapache2-mod-auth-openidc, and:
//
//	npm ci --prefix ../interop/oidc/testdata/provider
//	go install github.com/oauth2-proxy/oauth2-proxy/v7@v7.15.6
package main

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"regexp"
	"runtime"
	"syscall"
	"time"

	"github.com/reseal-go/reseal/bench/internal/try"
)

const (
	connections     = 16
	heldConnections = 1000
)

// A plan says how much to measure.
type plan struct {
	quick               bool
	only                *regexp.Regexp
	rounds              int
	warmUp, round, hold time.Duration
}

func main() {
	if backend := os.Getenv(floorVariable); backend != "" {
		exitOn(http.ListenAndServe(os.Args[1], bareProxy(backend)))
	}
	p := plan{only: new(regexp.Regexp), warmUp: time.Second, round: 10 * time.Second}
	flag.BoolVar(&p.quick, "quick", false, "run everything once and briefly, skipping what is not installed; the figures mean little")
	flag.TextVar(p.only, "only", regexp.MustCompile(""), "run only the cases whose name, such as \"proxy/Reseal\", \"auth/oauth2-proxy\" or \"hold\", matches this `regexp`")
	flag.IntVar(&p.rounds, "rounds", 3, "the samples of each case (1 with -quick)")
	flag.DurationVar(&p.hold, "hold", time.Minute, "how long to hold 1,000 connections, or 0 (2s with -quick)")
	oauth2Proxy := flag.String("oauth2-proxy", "oauth2-proxy", "the `program`")
	flag.Parse()
	if p.quick {
		p.warmUp, p.round, p.rounds, p.hold = 0, time.Second, 1, 2*time.Second
		flag.Parse() // An explicit -rounds or -hold still counts.
	}
	exitOn(run(p, contenders(*oauth2Proxy)))
}

func exitOn(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "gateways:", err)
		os.Exit(1)
	}
}

func run(p plan, all []contender) (err error) {
	defer try.Catch(&err)
	if p.rounds < 1 || p.hold != 0 && p.hold < time.Second {
		try.Failf("-rounds must be 1 or more, and -hold 0 or at least 1s")
	}
	if !p.installed("the benchmark", "wrk", nginx, "node", providerDir+"/node_modules/oidc-provider") {
		return nil
	}
	var chosen []contender
	for _, c := range all {
		if p.only.MatchString(c.id()) && p.installed(c.id(), c.needs...) {
			chosen = append(chosen, c)
		}
	}
	holding := p.hold > 0 && p.only.MatchString("hold")
	if chosen == nil && !holding {
		try.Failf("-only %q leaves nothing to run", p.only)
	}

	ctx, cancel := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer cancel()
	return withStack(func(s *stack) {
		fmt.Printf("%s, %d cores; %d connections, medians of %d rounds of %s\n", runtime.Version(), runtime.NumCPU(), connections, p.rounds, p.round)
		printTables(p.compare(ctx, s, chosen))
		if holding {
			p.holdConnections(ctx, s)
		}
		s.checkNoRefresh()
	})
}

// installed reports whether all the programs and files are there. Only a quick run goes on without one.
func (p plan) installed(what string, needs ...string) bool {
	for _, need := range needs {
		_, notProgram := exec.LookPath(need)
		if _, notFile := os.Stat(need); notProgram == nil || notFile == nil {
			continue
		}
		if !p.quick || os.Getenv("RESEAL_ALL_TESTS") == "1" {
			try.Failf("%s needs %s; see go doc ./gateways", what, need)
		}
		fmt.Printf("Skipped %s: no %s\n", what, need)
		return false
	}
	return true
}

// compare takes the samples in rounds, so that a busy moment of the machine falls on all contenders alike.
func (p plan) compare(ctx context.Context, s *stack, chosen []contender) []row {
	rows := make([]row, len(chosen))
	for i, c := range chosen {
		rows[i].gateway = s.launch(c)
	}
	for range p.rounds {
		for i := range rows {
			r := &rows[i]
			// wrk never updates cookies, so with an older session a gateway would renew them in every response.
			header := r.requestHeader(ctx, s)
			if p.warmUp > 0 {
				s.drive(ctx, r.gateway, header, connections, p.warmUp)
			}
			l := s.drive(ctx, r.gateway, header, connections, p.round)
			if l.Wrong+l.Errors+l.Timeouts+l.SetCookies > 0 || l.Answers == 0 {
				try.Failf("%s: not a clean round: %+v", r.id(), l)
			}
			r.add(l, header)
		}
	}
	return rows
}

func (p plan) holdConnections(ctx context.Context, s *stack) {
	g := s.launch(resealProxy) // a new process, whose peak memory is the hold's
	l := s.drive(ctx, g, g.requestHeader(ctx, s), heldConnections, p.hold)
	printHold(l, p.hold, kilobytes(g.pid, "status", "VmHWM"))
	if l.Wrong+l.Errors+l.Timeouts > 0 || l.Answers == 0 {
		try.Failf("the hold had errors: %+v", l)
	}
}
