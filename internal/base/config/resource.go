package config

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
)

// A Resource is a name and a value as it was written: a URL, env:NAME or file:PATH.
type Resource struct {
	Name  string
	Value string

	at  position // zero unless loaded
	dir string   // what file:PATH is relative to
}

var envPattern = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

// ErrNotOneURL is in the error for a variable or a file that holds something other than a URL.
var ErrNotOneURL = errors.New("must hold one URL and nothing else")

// In returns the resource as it would be read from a file in dir.
func (r Resource) In(dir string) Resource {
	r.dir = dir
	return r
}

// Indirect reports whether the URL is kept outside the configuration.
func (r Resource) Indirect() bool {
	return strings.HasPrefix(r.Value, "env:") || strings.HasPrefix(r.Value, "file:")
}

// URL returns the resource's URL, from the environment or a file if need be.
func (r Resource) URL() (string, error) {
	url := r.Value
	if name, ok := strings.CutPrefix(r.Value, "env:"); ok {
		url = os.Getenv(name)
		if url == "" {
			return "", r.Wrap(fmt.Errorf("the environment variable %s is not set", name))
		}
	} else if path, ok := strings.CutPrefix(r.Value, "file:"); ok {
		var err error
		if url, err = textutil.ReadFile(resolve(r.dir, path), maxSecretFile); err != nil {
			return "", r.Wrap(err)
		}
	}
	url = strings.TrimSpace(url)
	if r.Indirect() && url == "" {
		return "", r.Wrap(fmt.Errorf("%s is empty, and must hold one URL", r.Value))
	}
	if r.Indirect() && (textutil.Scheme(url) == "" || strings.Contains(url, "\n")) {
		return "", r.Wrap(fmt.Errorf("%s %w", r.Value, ErrNotOneURL))
	}
	return url, nil
}

// Wrap adds to err the resource's name and where it was written.
func (r Resource) Wrap(err error) error {
	err = fmt.Errorf("resource %s: %w", r.Name, err)
	if r.at.path == "" {
		return err
	}
	return r.at.wrap(err)
}

func checkResourceValue(value string) error {
	kind, rest, _ := strings.Cut(value, ":")
	switch {
	case !utf8.ValidString(value):
		return errors.New("the value is not UTF-8; percent-encode such bytes in a URL")
	case kind == "env" && !envPattern.MatchString(rest):
		return errors.New("env: must be followed by the name of an environment variable")
	case kind == "file" && (rest == "" || credential.LooksSecret(rest)):
		return errors.New("file: must be followed by the path of a file that holds the URL")
	case kind != "env" && kind != "file" && textutil.Scheme(strings.TrimSpace(value)) == "":
		return errors.New("the value must be a URL such as postgres://USER@HOST/DATABASE, or env:NAME, or file:PATH")
	default:
		return nil
	}
}
