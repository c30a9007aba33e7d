package config

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

var onHosts = Spec{Nodes: 3, BasePort: 7400, Hosts: []string{"a.test", "b.test", "2001:db8::1"}}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func TestHostsGetTLSAndNeedNoCAKeyToRun(t *testing.T) {
	dir := initIn(t, onHosts)
	for _, e := range must(os.ReadDir(dir)) {
		if mode := must(e.Info()).Mode(); mode != 0o600 {
			t.Errorf("%s has mode %v", e.Name(), mode)
		}
	}
	must(0, os.Remove(filepath.Join(dir, caKeyFile)))
	for i, want := range []string{"https://a.test:7401", "https://b.test:7402", "https://[2001:db8::1]:7403"} {
		if f := must(LoadToServe(NodeFile(dir, nodeName(i)))); f.URL(f.Nodes[i]) != want {
			t.Errorf("got %s, want %s", f.URL(f.Nodes[i]), want)
		}
	}
	for cert, want := range map[string]string{"n2.pem": "not a.test", "client.pem": "cannot serve as a.test", "admin.pem": "cannot serve"} {
		t.Setenv("PCNODE_CERT_FILE", filepath.Join(dir, cert))
		_, err := LoadToServe(NodeFile(dir, "n1"))
		wantError(t, err, want)
	}
}

func TestAUsersCAKeyIsNotCopied(t *testing.T) {
	spec := Spec{Nodes: 1, BasePort: 7400, CA: must(credential.NewAuthority())}
	f := must(LoadToServe(NodeFile(initIn(t, spec), "n1")))
	if _, err := os.Stat(f.CAKeyFile()); !errors.Is(err, fs.ErrNotExist) || !spec.CA.TrustedBy(f.Keys.Current().Certs) {
		t.Errorf("the key: %v", err)
	}
	_, err := WriteJoiner(f, Joiner{Name: "n2"})
	wantError(t, err, "put the node's certificate")
	must(LoadToServe(must(WriteJoiner(f, Joiner{Name: "n2", CA: spec.CA})).Path))
}

func TestPlainTextBetweenHostsNeedsTheSetting(t *testing.T) {
	spec := onHosts
	spec.Plaintext = true
	path := NodeFile(initIn(t, spec), "n1")
	if f := must(Load(path)); !f.Plaintext || f.URL(f.Nodes[0]) != "http://a.test:7401" {
		t.Errorf("got %+v", f.Files)
	}
	write(t, path, strings.Replace(string(must(os.ReadFile(path))), "plaintext = true", "", 1))
	if _, err := Load(path); !errors.Is(err, credential.ErrPlaintext) {
		t.Errorf("got %v", err)
	}
	spec.TLS = true
	wantError(t, spec.Check(), "either TLS or plain text")
}

func TestTheEnvironmentOverridesANodesFile(t *testing.T) {
	dir := initIn(t, onHosts)
	path := NodeFile(dir, "n1")
	t.Chdir(t.TempDir())
	for variable, value := range map[string]string{"NAME": "n2", "DATA_DIR": "data", "HTTP_LISTEN": ":80\n", "RETENTION": "2m", "JOIN": "1", "LISTEN": ""} {
		t.Setenv("PCNODE_"+variable, value)
	}
	f := must(LoadToServe(path))
	got := []string{f.Name, f.DataDir, f.Listen, f.HTTPListen, f.CertFile}
	want := []string{"n2", must(filepath.Abs("data")), "0.0.0.0:7412", ":80", filepath.Join(dir, "n2.pem")}
	if !slices.Equal(got, want) || f.Retention != 2*time.Minute || !f.Join || must(Load(path)).Name != "n1" {
		t.Errorf("got %q, %v, %v", got, f.Retention, f.Join)
	}
	for variable, value := range map[string]string{
		"NAME": "n9", "LISTEN": "80", "RETENTION": "1", "JOIN": "yes", "PLAINTEXT": "true", "TOKEN_FILE": testToken, "CA_FILE": "absent", "KEY_FILE": path,
	} {
		t.Run(variable, func(t *testing.T) {
			t.Setenv("PCNODE_"+variable, value)
			_, err := LoadToServe(path)
			if wantError(t, err, "PCNODE_"+variable+": "); err != nil && strings.Contains(err.Error(), testToken) {
				t.Errorf("a secret is in %q", err)
			}
		})
	}
}

func TestJoinersTakeTheNextPorts(t *testing.T) {
	admin := must(Load(filepath.Join(initIn(t, Spec{Nodes: 3, BasePort: 7400}), AdminFile)))
	for _, c := range []struct {
		Joiner
		want Node
	}{
		{Joiner{Name: "n4"}, Node{"n4", "127.0.0.1:7414", "127.0.0.1:7424", "127.0.0.1:7404"}},
		{Joiner{Name: "x", Host: "127.0.0.2"}, Node{"x", "127.0.0.2:7415", "127.0.0.2:7425", "127.0.0.2:7405"}},
		{Joiner{Name: "y", BasePort: 8000}, Node{"y", "127.0.0.1:8011", "127.0.0.1:8021", "127.0.0.1:8001"}},
	} {
		f := must(WriteJoiner(admin, c.Joiner))
		if !f.Join || f.Retention != time.Hour || len(f.Nodes) != 4 || f.Nodes[3] != c.want || f.Listen != c.want.Address || filepath.Base(f.DataDir) != c.Name {
			t.Errorf("got %+v", f)
		}
	}
	for want, j := range map[string]Joiner{"already exists": {Name: "n4"}, "a name is": {Name: "../z"}, "no TLS": {Name: "z", Host: "z.test"}} {
		_, err := WriteJoiner(admin, j)
		wantError(t, err, want)
	}

	admin = must(Load(filepath.Join(initIn(t, onHosts), AdminFile)))
	_, err := WriteJoiner(admin, Joiner{Name: "n4"})
	wantError(t, err, "needs its host")
	must(LoadToServe(must(WriteJoiner(admin, Joiner{Name: "n4", Host: "d.test"})).Path))
}
