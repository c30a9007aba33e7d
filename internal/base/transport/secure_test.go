package transport

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

const (
	oldToken = "the applications' old key"
	newToken = "the applications' new key"
)

// A host is one process's credentials, in files of its own.
type host struct {
	credential.Files
	*credential.Keyring
}

func write(path, text string) {
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		panic(err)
	}
}

// newHost trusts one CA, and has a certificate from another or the same.
func newHost(t *testing.T, trusted, issuer *credential.Authority, names ...string) host {
	in := func(dir string) credential.Files {
		return credential.Files{
			TokenFile: filepath.Join(dir, "token"), NodeKeyFile: filepath.Join(dir, "node.key"),
			CAFile: filepath.Join(dir, "ca.pem"), CertFile: filepath.Join(dir, "own.pem"),
		}
	}
	h := host{Files: in(t.TempDir())}
	write(h.TokenFile, oldToken)
	write(h.NodeKeyFile, "the nodes' long key")
	write(h.CAFile, trusted.CertPEM(nil))
	h.certify(issuer, names...)
	h.Keyring = must(credential.Open(h.Files))
	return h
}

func (h host) certify(ca *credential.Authority, names ...string) {
	cert, key, err := ca.Issue("test", names...)
	write(h.CertFile, must(cert+key, err))
}

func TestTLSAcceptsOnlyCertificatesFromTheCA(t *testing.T) {
	ca, other := must(credential.NewAuthority()), must(credential.NewAuthority())
	node, app := newHost(t, ca, ca, "n1"), newHost(t, ca, ca)
	plain := credential.Fixed(RoleApplication, []byte(oldToken))
	for _, c := range []struct {
		name   string
		client credential.Identity
		server *credential.Keyring
		want   string
	}{
		{"an application", app.As(RoleApplication), node.Keyring, ""},
		{"a node", node.As(RoleNode), node.Keyring, ""},
		{"an application's certificate with the node key", app.As(RoleNode), node.Keyring, "credential is not accepted"},
		{"an application as a server", app.As(RoleApplication), app.Keyring, "failed to verify certificate"},
		{"another CA's client", newHost(t, ca, other).As(RoleApplication), node.Keyring, "unknown certificate authority"},
		{"another CA's server", app.As(RoleApplication), newHost(t, ca, other, "n1").Keyring, "unknown authority"},
		{"a client without TLS", plain, node.Keyring, errWantsTLS.Error()},
		{"a server without TLS", app.As(RoleApplication), plain.Keyring, errNoTLS.Error()},
	} {
		t.Run(c.name, func(t *testing.T) {
			_, clientErr, serverErr := meet(t, text, c.client, "hi", acceptWith(c.server))
			if c.want != "" {
				wantError(t, clientErr, c.want)
			}
			if Misconfigured(clientErr) != (c.want != "") {
				t.Errorf("Misconfigured(%v) is %v", clientErr, Misconfigured(clientErr))
			}
			if (serverErr == nil) != (c.want == "") || (clientErr == nil) != (c.want == "") {
				t.Errorf("the client got %v and the server %v", clientErr, serverErr)
			}
		})
	}
}

// pair connects two hosts by a pipe, the client taking the server for name.
func pair(t *testing.T, from credential.Identity, to host, name string) (near, far *Conn[string], err error) {
	a, b := net.Pipe()
	accepted := make(chan *Conn[string])
	go func() {
		conn, _ := text.Accept(t.Context(), b, to.Keyring, admit)
		accepted <- conn
	}()
	s := text.newHandshake(a, &authState{keys: from.Keyring, side: client, role: from.Role, host: name})
	_, err = s.runClient([]byte("'hi"))
	if far = <-accepted; err != nil {
		return nil, nil, err
	}
	near = newConn(s.Conn, text.NewCodec, s.authState, newBufferBudget())
	t.Cleanup(near.Close)
	t.Cleanup(far.Close)
	return near, far, nil
}

func TestTheServersCertificateMustNameItsHost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ca := must(credential.NewAuthority())
		_, _, err := pair(t, newHost(t, ca, ca).As(RoleApplication), newHost(t, ca, ca, "n1"), "n2")
		wantError(t, err, "not n2")
	})
}

// The relay has certificates that both sides accept, and no token. It ends the client's
// TLS session and copies the decrypted bytes into another, which a TCP proxy cannot do.
func TestAProofHoldsInNoOtherTLSSession(t *testing.T) {
	ca := must(credential.NewAuthority())
	node, app := newHost(t, ca, ca, "n1"), newHost(t, ca, ca)
	_, clientErr, serverErr := meet(t, text, app.As(RoleApplication), "hi", func(raw net.Conn) error {
		a, b := net.Pipe()
		in, out := tls.Server(raw, node.Current().Certs.Server()), tls.Client(a, app.Current().Certs.Client("n1"))
		go io.Copy(out, in) //nolint:errcheck // it ends with the connection
		relayed := make(chan struct{})
		go func() { _, _ = io.Copy(in, out); close(relayed) }()
		defer func() { <-relayed }()
		return acceptWith(node.Keyring)(b)
	})
	if !errors.Is(clientErr, ErrCredential) || !errors.Is(serverErr, ErrCredential) {
		t.Errorf("the client got %v and the server %v", clientErr, serverErr)
	}
}

type remote struct {
	net.Conn
	address net.Addr
}

func (r remote) RemoteAddr() net.Addr { return r.address }

func TestPlainTextFromAnotherHostNeedsTheSetting(t *testing.T) {
	for _, allowed := range []bool{false, true} {
		files := credential.Files{NodeKeyFile: filepath.Join(t.TempDir(), "key"), Plaintext: allowed}
		write(files.NodeKeyFile, "the nodes' long key")
		keys := must(credential.Open(files))
		_, _, err := meet(t, text, keys.As(RoleNode), "hi", func(raw net.Conn) error {
			return acceptWith(keys)(remote{raw, &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1)}})
		})
		if errors.Is(err, credential.ErrPlaintext) == allowed || (err == nil) != allowed {
			t.Errorf("with plaintext = %v: %v", allowed, err)
		}
	}
}

func TestAnOpenConnectionFollowsARotationOrIsClosed(t *testing.T) {
	type stage func(node, app host, next *credential.Authority)
	var (
		offerToken  stage = func(n, _ host, _ *credential.Authority) { write(credential.OverlapFile(n.TokenFile), newToken) }
		appToken    stage = func(_, a host, _ *credential.Authority) { write(a.TokenFile, newToken) }
		nodeToken   stage = func(n, _ host, _ *credential.Authority) { write(n.TokenFile, newToken) }
		damageToken stage = func(n, _ host, _ *credential.Authority) { write(n.TokenFile, "") }
		offerCA     stage = func(n, a host, ca *credential.Authority) {
			write(n.CAFile, ca.CertPEM(n.Current().Certs))
			write(a.CAFile, ca.CertPEM(a.Current().Certs))
		}
		appCert    stage = func(_, a host, ca *credential.Authority) { a.certify(ca) }
		nodeCert   stage = func(n, _ host, ca *credential.Authority) { n.certify(ca, "n1") }
		otherCert  stage = func(n, _ host, ca *credential.Authority) { n.certify(ca, "n2") }
		damageCert stage = func(n, _ host, _ *credential.Authority) { write(n.CertFile, "") }
		withdrawCA stage = func(n, a host, ca *credential.Authority) {
			write(n.CAFile, ca.CertPEM(nil))
			write(a.CAFile, ca.CertPEM(nil))
		}
	)
	for name, c := range map[string]struct {
		stages   []stage
		closedBy side
	}{
		"a new token":                        {[]stage{offerToken, appToken, nodeToken}, ""},
		"a new token, the application first": {[]stage{appToken, offerToken, nodeToken}, ""},
		"damaged files":                      {[]stage{damageToken, damageCert}, ""},
		"a new CA":                           {[]stage{offerCA, appCert, nodeCert, withdrawCA}, ""},
		"a withdrawn token":                  {[]stage{offerToken, nodeToken}, server},
		"the same beside a damaged file":     {[]stage{damageCert, nodeToken}, server},
		"a withdrawn client certificate":     {[]stage{offerCA, nodeCert, withdrawCA}, server},
		"a withdrawn server certificate":     {[]stage{offerCA, appCert, withdrawCA}, client},
		"another host's certificate":         {[]stage{offerCA, appCert, otherCert, withdrawCA}, client},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ca, next := must(credential.NewAuthority()), must(credential.NewAuthority())
				node, app := newHost(t, ca, ca, "n1"), newHost(t, ca, ca)
				near, far, err := pair(t, app.As(RoleApplication), node, "n1")
				ended := map[side]chan error{client: make(chan error, 1), server: make(chan error, 1)}
				for s, conn := range map[side]*Conn[string]{client: must(near, err), server: far} {
					go func() { _, err := receiveAll(conn); ended[s] <- err }()
				}
				time.Sleep(heartbeatInterval / 2)
				for i, stage := range c.stages {
					if len(ended[client]) > 0 {
						t.Fatalf("closed before stage %d: %v, %v", i, <-ended[client], <-ended[server])
					}
					stage(node, app, next)
					time.Sleep((maxInvalidBeats + 1) * heartbeatInterval)
				}
				switch closed := len(ended[client]) > 0; {
				case closed != (c.closedBy != ""):
					t.Errorf("closed: %v", closed)
				case closed:
					wantError(t, <-ended[c.closedBy], "not accepted any more")
				}
			})
		})
	}
}

func TestARenewalNeedsTheCertificatesKey(t *testing.T) {
	ca := must(credential.NewAuthority())
	set := newHost(t, ca, ca).Current()
	own := &authState{side: client, role: RoleApplication, binding: []byte("ours"), ownCerts: set.Certs}
	for session, want := range map[string]int{"ours": 1, "another": 0} {
		peer := &authState{side: server, role: RoleApplication, binding: []byte(session)}
		peer.storeRenewal(must(own.renewal())[headerSize:])
		if peer.applyRenewal(set); len(peer.peerChain) != want {
			t.Errorf("%d certificates were taken from a renewal in session %q", len(peer.peerChain), session)
		}
	}
}
