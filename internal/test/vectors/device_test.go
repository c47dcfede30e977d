package vectors

import (
	"context"
	"encoding/hex"
	"maps"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/device"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

// keptRecords is a back end that passes on what a node publishes.
type keptRecords struct {
	fixedRecords
	published chan revocation.Record
}

func (k keptRecords) Publish(_ context.Context, records []revocation.Record) error {
	for _, r := range records {
		k.published <- r
	}
	return nil
}

// startBinding starts a node that binds devices, and has the request's record.
func startBinding(t *testing.T, r deviceRequest) (*reseal.Manager, <-chan revocation.Record) {
	t.Helper()
	c, backEnd := config(t, r.visit, r.Now), keptRecords{published: make(chan revocation.Record, 10)}
	if r.Record != "" {
		record, err := revocation.Parse(unhex(t, r.Record))
		require.NoError(t, err)
		backEnd.fixedRecords = fixedRecords{record}
	}
	c.Device.Protocol, c.Sharing.Stores = device.Credentials(), []store.Revocations{backEnd}
	return start(t, c), backEnd.published
}

func (r deviceRequest) question(t *testing.T) question {
	q := about(t, cookieVector{visit: r.visit}, r.Now)
	q.Device, q.Record = true, r.Record
	return q
}

func TestBothReadersJudgeTheDevice(t *testing.T) {
	f := load[devices](t, "device.json")
	// This vector records a wrong verdict: a thief who had bound a copy on another node
	// was served by a node that knew the owner's device.
	const corrected = "bound-with-rivals-record"
	rival := f.Requests[corrected]
	require.Equal(t, "proven", rival.Verdict)
	rival.Verdict, rival.Refusal = "refused", "device"
	f.Requests[corrected] = rival

	names := slices.Sorted(maps.Keys(f.Requests))
	var questions []question
	for _, name := range names {
		questions = append(questions, f.Requests[name].question(t))
	}
	for i, a := range ask(t, questions...) {
		t.Run(names[i], func(t *testing.T) {
			r := f.Requests[names[i]]
			if r.Verdict == "" {
				assert.NotEmpty(t, a.Refused)
			} else {
				assert.Equal(t, answer{Session: f.Session, Verdict: r.Verdict, Digest: r.Digest}, a)
			}

			m, _ := startBinding(t, r)
			serve(m, r.visit, func(_ http.ResponseWriter, request *http.Request) {
				s, err := m.Session(request.Context())
				if assert.Equal(t, r.Refusal, reseal.Reason(err)); err == nil {
					assert.Equal(t, f.Session, show(s))
					assert.Equal(t, r.Verdict == "proven" || r.Digest != "", s.DeviceBound())
				}
			})
		})
	}
}

func TestABindingMakesTheSameMaskedIDAndRecord(t *testing.T) {
	f := load[devices](t, "device.json")
	r := f.Requests[f.Binding.Request]
	m, published := startBinding(t, r)
	w := serve(m, r.visit, http.NotFound)
	assert.Contains(t, strings.Join(w.Header()["Set-Cookie"], "\n"), "__Host-reseal="+f.Binding.MaskedID+";")
	require.Equal(t, 1, m.Stats().Revocations)
	assert.Equal(t, f.Binding.Record, hex.EncodeToString((<-published).Append(nil)))
}

func TestBothReadersRefuseAMaskedIDOrProofWithAChangedCharacter(t *testing.T) {
	r := load[devices](t, "device.json").Requests["bound"]
	original := r.Cookies
	m, _ := startBinding(t, r)
	_, refusal := open(t, m, cookieVector{visit: r.visit}) // so that the node has the session and the proof cached
	require.Empty(t, refusal)
	var questions []question
	for _, at := range regexp.MustCompile(`reseal(?:\.d.{4})?=([\w-]+)`).FindAllStringSubmatchIndex(original, -1) {
		for i := at[2]; i < at[3]; i++ {
			other := "A"
			if original[i] == 'A' {
				other = "B"
			}
			r.Cookies = original[:i] + other + original[i+1:]
			_, refusal := open(t, m, cookieVector{visit: r.visit})
			assert.NotEmpty(t, refusal, "character %d", i)
			questions = append(questions, r.question(t))
		}
	}
	require.Len(t, questions, 32+52)
	for i, a := range ask(t, questions...) {
		assert.True(t, a.Refused != "" || a.Verdict == "refused", questions[i].Cookies)
	}
}

// send returns a new node's status, and the proof cookie that it sets.
func (v deviceMessage) send(t *testing.T) (status int, name, proof string) {
	t.Helper()
	r, w := httptest.NewRequest(http.MethodPost, "/reseal/device/register", nil), httptest.NewRecorder()
	if v.Offer == "" {
		r = httptest.NewRequest(http.MethodPost, "/reseal/device/refresh", nil)
		r.Header.Set("Sec-Secure-Session-Id", v.Identifier)
	}
	r.Header.Set("Secure-Session-Response", v.Signed)
	m, _ := startBinding(t, deviceRequest{Now: v.Now})
	m.Middleware(http.NotFoundHandler()).ServeHTTP(w, r)
	pair, _, _ := strings.Cut(w.Header().Get("Set-Cookie"), ";")
	name, proof, _ = strings.Cut(pair, "=")
	return w.Code, name, proof
}

func TestBothReadersOpenTheOfferTheIdentifierAndTheChallenge(t *testing.T) {
	f := load[devices](t, "device.json")
	names := slices.Sorted(maps.Keys(f.Messages))
	var questions []question
	for _, name := range names {
		v := f.Messages[name]
		q := about(t, cookieVector{visit: visit{Application: "default"}}, v.Now)
		q.Offer, q.Identifier, q.Challenge = v.Offer, v.Identifier, v.Challenge
		questions = append(questions, q)
	}
	for i, a := range ask(t, questions...) {
		t.Run(names[i], func(t *testing.T) {
			v := f.Messages[names[i]]
			status, name, proof := v.send(t)
			assert.Equal(t, v.Status, status)
			assert.Equal(t, v.Proof, proof)
			if v.Proof == "" {
				assert.NotEmpty(t, a.Refused)
				return
			}
			want := f.Ticket
			if assert.Equal(t, want.ProofName, name); v.Offer != "" {
				want.PublicKey, want.Digest, want.ProofName = "", "", ""
			}
			assert.Equal(t, answer{Ticket: want}, a)
		})
	}
}
