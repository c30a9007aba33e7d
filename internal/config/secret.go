package config

import (
	"crypto/rand"
	"encoding/hex"
	"regexp"
)

const (
	secretBytes   = 32
	maxSecretFile = 64 << 10
)

// NewSecret returns 256 random bits as text that needs no quoting.
func NewSecret() string {
	b := make([]byte, secretBytes)
	rand.Read(b)
	return hex.EncodeToString(b)
}

var secretPattern = regexp.MustCompile(`^\s*[0-9a-f]{64}\s*$|.://`)

// looksSecret spots a credential or a URL that was written where a path belongs,
// and that an error about the path would disclose.
func looksSecret(s string) bool { return secretPattern.MatchString(s) }
