package gateway

import (
	"errors"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/reseal-go/reseal/internal/core/textfile"
)

// A secret says where its value is, so that the file can be shown and kept in git.
type secret struct {
	Env  string
	File file
}

const secretForms = "write {env: NAME} or {file: PATH}"

func (*secret) expand(*yaml.Node) (*yaml.Node, error) {
	return nil, errors.New("is a secret, which does not belong in this file; " + secretForms)
}

// reveal returns "" for a secret that was not given.
func (c *Config) reveal(path string, s secret) (value string) {
	switch {
	case s.Env != "" && s.File != "" && !c.isFlag(path+".file"):
		c.wrong(path, "has two sources; "+secretForms)
	case s.Env != "" && s.File == "":
		value = strings.TrimSpace(c.getenv(s.Env))
		c.when(value == "", path+".env", "names a variable that is not set; set it, and give its name without $")
	case s.File != "":
		data, err := textfile.Read(string(s.File))
		value = strings.TrimSpace(textfile.Plain(data))
		c.when(!c.failed(path+".file", err) && value == "", path+".file", "is empty; put the secret in it")
	}
	return value
}

// A backEndURL may stand in the file itself, unless it has a password.
type backEndURL struct {
	secret
	URL string
}

func (*backEndURL) expand(n *yaml.Node) (*yaml.Node, error) { return mapping("url", n), nil }

var hasPassword = regexp.MustCompile(`(?i)://[^/]*:.*@|password=`)

// revealURLs returns the URLs of a setting. A secret may have one on each line.
func (c *Config) revealURLs(path string, b backEndURL) (urls []string) {
	c.when(hasPassword.MatchString(b.URL) && !c.isFlag(path), path, "has a password, which does not belong in this file; "+secretForms)
	for line := range strings.Lines(b.URL + "\n" + c.reveal(path, b.secret)) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			urls = append(urls, line)
		}
	}
	c.when(len(urls) == 0 && c.has(path), path, "has no URL; give one, or remove it")
	return urls
}
