package vectors

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// frozen is testdata/vectors.json.
type frozen struct {
	Now      int64                   `json:"now"`
	Keys     []string                `json:"keys"`
	Sessions map[string]cookieVector `json:"sessions"`
	Records  map[string]recordVector `json:"records"`
	Stores   map[string]storeVector  `json:"stores"`
}

// A visit is a request, and the settings of the node that it goes to.
type visit struct {
	Application string `json:"application"`
	Address     string `json:"address"`
	Cookies     string `json:"cookies"`
	Channel     string `json:"channel,omitempty"`
	Foreign     string `json:"foreign,omitempty"`
}

type cookieVector struct {
	visit
	Refusal string  `json:"refusal,omitempty"`
	Session session `json:"session"`
	Inner   inner   `json:"inner,omitzero"`
}

// A session is what the public API shows.
type session struct {
	Issuer        string              `json:"issuer"`
	Subject       string              `json:"subject"`
	SubjectFormat string              `json:"subject_format"`
	SessionIndex  string              `json:"session_index"`
	AuthnContext  string              `json:"authn_context"`
	Handle        string              `json:"handle"`
	Key           string              `json:"key"`
	Created       int64               `json:"created"`
	Expires       int64               `json:"expires"`
	AuthnTime     int64               `json:"authenticated"`
	Level         int                 `json:"level"`
	IdleTimeout   int64               `json:"idle_timeout"`
	Addresses     []string            `json:"addresses"`
	Anonymous     bool                `json:"anonymous"`
	Remembered    bool                `json:"remembered"`
	Attributes    map[string][]string `json:"attributes"`
	Notes         map[string][]string `json:"notes"`
}

// inner is what the cookies hold besides, which shows only in a node's verdicts.
type inner struct {
	Flags         int     `json:"flags"`
	Generation    int     `json:"generation"`
	Channel       string  `json:"channel"`
	LastUse       int64   `json:"last_use"`
	Pause         int64   `json:"pause"`
	SubjectMarks  []int64 `json:"subject_marks,omitempty"`
	EveryoneMarks []int64 `json:"everyone_marks,omitempty"`
}

type recordVector struct {
	Record  string            `json:"record"`
	Now     int64             `json:"now"`
	Refuses map[string]string `json:"refuses"`
}

type storeVector struct {
	Sessions map[string]cookieVector `json:"sessions"`
	Rows     []row                   `json:"rows"`
	Records  []string                `json:"records"`
}

type row struct {
	ID       string   `json:"id"`
	Subject  string   `json:"subject"`
	Revision uint64   `json:"revision"`
	LastUse  int64    `json:"last_use"`
	Expires  int64    `json:"expires"`
	Ended    bool     `json:"ended"`
	Sealed   string   `json:"sealed"`
	Session  *session `json:"session,omitempty"`
}

// merging is testdata/merging.json.
type merging struct {
	Now      int64                  `json:"now"`
	Sessions map[string]mergeVector `json:"sessions"`
}

type mergeVector struct {
	cookieVector
	Versions []version `json:"versions"`
	// Bare is what the cookies give without the patches and the spare.
	Bare struct {
		Refusal string  `json:"refusal,omitempty"`
		Session session `json:"session,omitzero"`
	} `json:"bare"`
}

type version struct {
	Key     uint32 `json:"key"`
	Order   uint64 `json:"order"`
	Local   bool   `json:"local,omitempty"`
	Awaited bool   `json:"awaited,omitempty"`
}

// devices is testdata/device.json.
type devices struct {
	Session  session                  `json:"session"`
	Ticket   ticket                   `json:"ticket"`
	Requests map[string]deviceRequest `json:"requests"`
	Binding  struct {
		Request  string `json:"request"`
		MaskedID string `json:"masked_id"`
		Record   string `json:"record"`
	} `json:"binding"`
	Messages map[string]deviceMessage `json:"messages"`
}

type ticket struct {
	SessionKey string `json:"session_key"`
	Created    int64  `json:"created"`
	Expires    int64  `json:"expires"`
	PublicKey  string `json:"public_key"`
	Digest     string `json:"digest"`
	ProofName  string `json:"proof_name"`
}

type deviceRequest struct {
	visit
	Now     int64  `json:"now"`
	Record  string `json:"record,omitempty"`
	Verdict string `json:"verdict,omitempty"`
	Digest  string `json:"digest,omitempty"`
	Refusal string `json:"refusal,omitempty"`
}

// A deviceMessage is a registration if it has an offer, and otherwise a refresh.
type deviceMessage struct {
	Now        int64  `json:"now"`
	Offer      string `json:"offer,omitempty"`
	Identifier string `json:"identifier,omitempty"`
	Challenge  string `json:"challenge,omitempty"`
	Signed     string `json:"signed"`
	Status     int    `json:"status"`
	Proof      string `json:"proof,omitempty"`
}

// restrictions is testdata/restrictions.json.
type restrictions struct {
	Requests map[string]restrictedRequest `json:"requests"`
}

type restrictedRequest struct {
	visit
	Now     int64              `json:"now"`
	Records []string           `json:"records,omitempty"`
	Logout  string             `json:"logout,omitempty"`
	Refusal string             `json:"refusal,omitempty"`
	Session session            `json:"session,omitzero"`
	Pause   int64              `json:"pause,omitempty"`
	History *history           `json:"history,omitempty"`
	Tags    map[string]tagNote `json:"tags,omitempty"`
	Makes   []string           `json:"makes,omitempty"`
}

// A history is what both values of the note v say.
type history struct {
	Unlisted       stamp           `json:"unlisted,omitzero"`
	UnlistedLocal  stamp           `json:"unlisted_local,omitzero"`
	Forgotten      stamp           `json:"forgotten,omitzero"`
	ForgottenLocal stamp           `json:"forgotten_local,omitzero"`
	ForgottenParts stamp           `json:"forgotten_parts,omitzero"`
	Listed         []listedVersion `json:"listed,omitempty"`
}

type stamp struct {
	Epoch uint32 `json:"epoch"`
	Order int64  `json:"order"`
}

type listedVersion struct {
	Key       uint32 `json:"key"`
	Check     string `json:"check,omitempty"`
	Stamp     stamp  `json:"stamp"`
	Part      bool   `json:"part,omitempty"`
	Absent    bool   `json:"absent,omitempty"`
	Meanwhile *stamp `json:"meanwhile,omitempty"`
}

type tagNote struct {
	Marks     []int64 `json:"marks,omitempty"`
	Attribute string  `json:"attribute,omitempty"`
}

// redisDump is testdata/redis.json.
type redisDump struct {
	Strings    map[string]string            `json:"strings"`
	Hashes     map[string]map[string]string `json:"hashes"`
	SortedSets map[string]map[string]string `json:"sorted_sets"`
	Streams    map[string][]streamEntry     `json:"streams"`
}

type streamEntry struct {
	ID     string      `json:"id"`
	Fields [][2]string `json:"fields"`
}

func read(t *testing.T, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("testdata", name))
	require.NoError(t, err)
	return data
}

func load[T frozen | merging | devices | restrictions | features | redisDump](t *testing.T, name string) (v T) {
	t.Helper()
	require.NoError(t, json.Unmarshal(read(t, name), &v))
	return v
}

func unhex(t *testing.T, text string) []byte {
	t.Helper()
	b, err := hex.DecodeString(text)
	require.NoError(t, err)
	return b
}

// Browsers and databases hold data like this. If a vector no longer opens, fix
// the code. A new vector goes in a new file.
func TestTheVectorsAreNeverEdited(t *testing.T) {
	for name, want := range map[string]string{
		"sealer.keys":  "c9e24b3622fd44859399ed1a4735949ad9fbcb5b9ef41602385644aa7a5e93e9",
		"vectors.json": "0b7620a135445e3a80ed831a406dd714b56d1e03ace55c5baf276511cf70a1ff",
		"merging.json": "a10de37133919afde7f3496996fba455c7e14efb8f284f0e8bf287221d86b8aa",
		"device.json":  "b989d00d6c254d47259a82d89dfc3070beab892a08b8e07bc4a32ed513ef35e0",
		"sqlite.db":    "a09b1dbf0783019c8b78a41c5a16133107b1ada7f507abea271031ccf8bdfeee",
		"redis.json":   "fa16b78fc00ac6e5ce3d078c0b25727b0179e37ed3b00efad4c2140b19a2c143",

		"restrictions.json":     "4fee16c726911509a94d21094e7e421a52f724d4270d79705ee2c57676911d04",
		"features-751b5c9.json": "0b1354ada9fdee57292bbefbc308c95bfdd2fbc16c5fd10387dcfae3bd445471",
		"features-4367f23.json": "59fd2478c557ee4d6ca5738e6e3610aee20b583a871e1128e57cad3ae7a4fc8f",
	} {
		sum := sha256.Sum256(read(t, name))
		assert.Equal(t, want, hex.EncodeToString(sum[:]), name)
	}
}
