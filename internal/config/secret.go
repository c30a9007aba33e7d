package config

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"regexp"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/textfile"
)

const (
	secretBytes   = 32
	maxSecretFile = 64 << 10
	// minSecret is the fewest characters that a node accepts as a credential.
	minSecret = 16
)

// NewSecret returns 256 random bits as text that needs no quoting.
func NewSecret() string {
	b := make([]byte, secretBytes)
	rand.Read(b)
	return hex.EncodeToString(b)
}

// ReadSecret returns the one line of text in a file, without the space around it.
func ReadSecret(path string) ([]byte, error) {
	text, err := textfile.Read(path, maxSecretFile)
	if err != nil {
		return nil, err
	}
	text = strings.TrimSpace(text)
	if text == "" || strings.Contains(text, "\n") {
		return nil, position{path: path}.wrap(errors.New("the file must hold the credential, on one line, and nothing else"))
	}
	return []byte(text), nil
}

var secretPattern = regexp.MustCompile(`^\s*[0-9a-f]{64}\s*$|.://`)

// looksSecret spots a credential or a URL that was written where a path belongs,
// and that an error about the path would disclose.
func looksSecret(s string) bool { return secretPattern.MatchString(s) }
