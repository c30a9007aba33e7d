package client

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

func TestConfigCarriesTLS(t *testing.T) {
	dir := t.TempDir()
	if err := config.Init(dir, config.Spec{Nodes: 1, BasePort: config.DefaultBasePort, TLS: true}); err != nil {
		t.Fatal(err)
	}
	token, ca, cert := filepath.Join(dir, "token"), filepath.Join(dir, "ca.pem"), filepath.Join(dir, "client.pem")
	for _, c := range []struct {
		Config
		want string
	}{
		{Config{TokenFile: token, CAFile: ca, CertFile: cert}, ""},
		{Config{Token: "given\n", CAFile: ca, CertFile: cert, KeyFile: cert}, ""},
		{Config{Token: "given", TokenFile: token}, "either Token or TokenFile"},
		{Config{Token: "given", CertFile: cert}, "both CAFile and CertFile"},
		{Config{Token: "given", CAFile: ca, CertFile: cert, Plaintext: true}, "exclude each other"},
		{Config{Token: "given", CAFile: token, CertFile: cert}, "PEM certificates"},
	} {
		c.Nodes = []string{"127.0.0.1:1"}
		keys, err := c.keyring()
		if c.want == "" && (err != nil || keys.Current().Certs == nil || !keys.Has(credential.Application)) ||
			c.want != "" && (err == nil || !strings.Contains(err.Error(), c.want)) {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}
