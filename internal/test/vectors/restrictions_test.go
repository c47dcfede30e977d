package vectors

import (
	"encoding/hex"
	"maps"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

// start starts a node that has the request's records, and makes its logout.
func (r restrictedRequest) start(t *testing.T) (*reseal.Manager, <-chan revocation.Record) {
	t.Helper()
	backEnd := keptRecords{published: make(chan revocation.Record, 100)}
	for _, text := range r.Records {
		record, err := revocation.Parse(unhex(t, text))
		require.NoError(t, err)
		backEnd.fixedRecords = append(backEnd.fixedRecords, record)
	}
	c := config(t, r.visit, r.Now)
	c.Index.Attributes = []string{"tenant"}
	c.Sharing.Stores = []store.Revocations{backEnd}
	m := start(t, c)
	if r.Logout != "" {
		require.NoError(t, m.LogoutByAttribute(t.Context(), "tenant", r.Logout))
	}
	return m, backEnd.published
}

// showsMadeRecords reports whether the vector lists the records that its node makes.
func (r restrictedRequest) showsMadeRecords() bool { return r.Records == nil && r.Refusal == "" }

func TestRequestsAreJudgedByTheirVersionsAndRecords(t *testing.T) {
	for name, r := range load[restrictions](t, "restrictions.json").Requests {
		t.Run(name, func(t *testing.T) {
			m, _ := r.start(t)
			got, refusal := open(t, m, cookieVector{visit: r.visit})
			assert.Equal(t, r.Refusal, refusal)
			assert.Equal(t, r.Session, got)
		})
	}
}

func TestARouteSeesThePauseOfARecord(t *testing.T) {
	requests := load[restrictions](t, "restrictions.json").Requests
	pause := time.Duration(requests["pause"].Pause) * time.Millisecond
	for _, test := range []struct {
		vector  string
		timeout time.Duration
		want    int
	}{
		{"pause", pause, http.StatusUnauthorized},
		{"pause", pause + time.Millisecond, http.StatusNotFound},
		{"pause-of-earlier-generation", pause, http.StatusNotFound},
	} {
		r := requests[test.vector]
		m, _ := r.start(t)
		w := serve(m, r.visit, m.RequirePolicy(reseal.Policy{IdleTimeout: test.timeout}, http.NotFoundHandler()).ServeHTTP)
		assert.Equal(t, test.want, w.Code, "%s on a route with a timeout of %v", test.vector, test.timeout)
	}
}

func TestANodeMakesTheSameRecordsForACopy(t *testing.T) {
	for name, r := range load[restrictions](t, "restrictions.json").Requests {
		if !r.showsMadeRecords() {
			continue
		}
		t.Run(name, func(t *testing.T) {
			m, published := r.start(t)
			serve(m, r.visit, http.NotFound)
			var made []string
			for range m.Stats().Revocations {
				select {
				case record := <-published:
					made = append(made, hex.EncodeToString(record.Append(nil)))
				case <-time.After(testproc.Patience):
					t.Fatalf("the node published only %q", made)
				}
			}
			assert.ElementsMatch(t, r.Makes, made)
		})
	}
}

func TestPythonJudgesRequestsByTheirVersionsAndRecords(t *testing.T) {
	f := load[restrictions](t, "restrictions.json")
	names := slices.Sorted(maps.Keys(f.Requests))
	var questions []question
	for _, name := range names {
		r := f.Requests[name]
		q := about(t, cookieVector{visit: r.visit}, r.Now)
		q.Address, q.Foreign = r.Address, r.Foreign
		q.Records, q.Logout = r.Records, r.Logout
		questions = append(questions, q)
	}
	for i, a := range ask(t, questions...) {
		t.Run(names[i], func(t *testing.T) {
			r := f.Requests[names[i]]
			assert.Equal(t, r.Refusal, a.Refused)
			assert.Equal(t, r.Session, a.Session)
			assert.Equal(t, r.Pause, a.Inner.Pause)
			assert.Equal(t, r.History, a.History)
			assert.Equal(t, r.Tags, a.Tags)
			if r.showsMadeRecords() {
				assert.ElementsMatch(t, r.Makes, a.Records)
			}
		})
	}
}
