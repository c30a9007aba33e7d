package client

import (
	"errors"
	"fmt"
	"strings"

	"go.opentelemetry.io/otel/trace"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

// Config says how to reach a cluster without a configuration file. A Client
// follows the files named here as they change, so they can be rotated while it runs.
type Config struct {
	// Nodes holds the address of every node, as HOST:PORT.
	Nodes []string

	// TokenFile is the path of the applications' credential: the cluster's token file.
	TokenFile string
	// Token is the text of that file, instead of its path. It cannot be rotated.
	Token string

	// CAFile turns TLS on. It is the path of the PEM certificates of the authorities that sign
	// the nodes' certificates.
	CAFile string
	// CertFile is the path of the application's PEM certificate, which TLS needs.
	CertFile string
	// KeyFile is the path of that certificate's private key, unless CertFile holds it.
	KeyFile string

	// Plaintext allows connections without TLS beyond loopback.
	Plaintext bool

	// TracerProvider makes the spans of transactions. If it is nil, as it is after Open,
	// OpenTelemetry's global provider does, once the application has set one.
	TracerProvider trace.TracerProvider
}

func (cfg Config) keyring() (keys *credential.Keyring, err error) {
	files := credential.Files{TokenFile: cfg.TokenFile, CAFile: cfg.CAFile, CertFile: cfg.CertFile, KeyFile: cfg.KeyFile, Plaintext: cfg.Plaintext}
	switch {
	case len(cfg.Nodes) == 0 || (cfg.Token == "") == (cfg.TokenFile == ""):
		err = errors.New("the configuration needs the nodes' addresses and the token, as either Token or TokenFile")
	case (cfg.CAFile == "") != (cfg.CertFile == ""), cfg.KeyFile != "" && cfg.CAFile == "":
		err = errors.New("TLS needs both CAFile and CertFile")
	case cfg.CAFile != "" && cfg.Plaintext:
		err = errors.New("CAFile and Plaintext exclude each other")
	case cfg.Token != "":
		keys, err = credential.OpenWithToken(files, []byte(strings.TrimSpace(cfg.Token)))
	default:
		keys, err = credential.Open(files)
	}
	if err != nil {
		return nil, fmt.Errorf("client: %w", err)
	}
	return keys, nil
}
