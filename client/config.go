package client

import (
	"errors"

	"github.com/paxoscommit/paxoscommit/internal/credential"
)

// Config says how to reach a cluster without a configuration file.
type Config struct {
	// Nodes holds the address of every node, as HOST:PORT.
	Nodes []string
	// Token is the applications' credential: the text in the cluster's token file.
	Token string
}

func (cfg Config) keyring() (*credential.Keyring, error) {
	if len(cfg.Nodes) == 0 || cfg.Token == "" {
		return nil, errors.New("client: the configuration needs the nodes' addresses and the token")
	}
	return credential.Fixed(credential.Application, []byte(cfg.Token)).Keyring, nil
}
