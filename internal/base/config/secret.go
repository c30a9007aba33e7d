package config

import (
	"crypto/rand"
	"encoding/hex"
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
