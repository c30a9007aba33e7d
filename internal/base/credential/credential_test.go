package credential

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func file(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	return must(path, os.WriteFile(path, []byte(text), 0o600))
}

// foreign makes a certificate as other tools might. A nil issuer means itself.
func foreign(name string, key crypto.Signer, issuer *Authority, change func(*x509.Certificate)) *Authority {
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(time.Hour), BasicConstraintsValid: true}
	change(template)
	signer := &Authority{[]*x509.Certificate{template}, key}
	if issuer != nil {
		signer = issuer
	}
	der := must(x509.CreateCertificate(rand.Reader, template, signer.chain[0], key.Public(), signer.key))
	return &Authority{[]*x509.Certificate{must(x509.ParseCertificate(der))}, key}
}

func edKey() crypto.Signer {
	_, key, err := ed25519.GenerateKey(nil)
	return must(key, err)
}

func TestAUsersIntermediateCAIssuesForItsRoot(t *testing.T) {
	root := foreign("root", edKey(), nil, func(c *x509.Certificate) { c.IsCA, c.PermittedDNSDomains = true, []string{"test"} })
	middle := foreign("middle", edKey(), root, func(c *x509.Certificate) { c.IsCA = true })
	ca := must(LoadAuthority(file(t, root.CertPEM(nil)+middle.CertPEM(nil)), file(t, must(middle.KeyPEM()))))
	cert, key, err := ca.Issue("n1", "n1.test")
	certs := must(Open(Files{CAFile: file(t, root.CertPEM(nil)), CertFile: file(t, must(cert, err)), KeyFile: file(t, key)})).Current().Certs
	if err := certs.CheckNode("n1.test"); err != nil || time.Until(certs.Expiry()) > time.Hour {
		t.Errorf("got %v, until %v", err, certs.Expiry())
	}
	if _, err := LoadAuthority(file(t, cert), file(t, key)); err == nil || !strings.Contains(err.Error(), "not a CA") {
		t.Errorf("a node's certificate as the CA gave %v", err)
	}
}

func TestAUsersCertificateSignsAndIsChecked(t *testing.T) {
	ca := must(NewAuthority())
	for _, key := range []crypto.Signer{edKey(), must(rsa.GenerateKey(rand.Reader, 2048))} {
		own := foreign("n1", key, ca, func(c *x509.Certificate) {
			c.DNSNames, c.ExtKeyUsage = []string{"n1"}, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
		})
		certs := must(Open(Files{CAFile: file(t, ca.CertPEM(nil)), CertFile: file(t, must(own.KeyPEM())+own.CertPEM(nil))})).Current().Certs
		signature := must(certs.Sign([]byte("a")))
		if CheckSignature(own.chain[0], []byte("a"), signature) != nil || CheckSignature(own.chain[0], []byte("b"), signature) == nil {
			t.Errorf("a signature by %T is misjudged", key)
		}
		if err := certs.CheckNode("n1"); err == nil || !strings.Contains(err.Error(), "clientAuth") {
			t.Errorf("a certificate for servers only gave %v", err)
		}
	}
}

func TestPEMFilesAsPeopleSaveThem(t *testing.T) {
	ca := must(NewAuthority())
	cert, key, err := ca.Issue("app")
	_, otherKey, _ := ca.Issue("other")
	roots := file(t, must(ca.CertPEM(nil), err))
	for text, want := range map[string]string{
		strings.ReplaceAll(cert+key, "\n", " \r\n  "): "",
		"\ufeff" + cert + "\ufeff" + key:              "",
		strings.TrimSpace(cert) + key:                 "",
		"subject=CN = app\n" + key + "\n" + cert:      "",
		cert:                                          "there is none in PEM form",
		cert + otherKey:                               "does not match",
		key:                                           "whole PEM certificates",
		cert + cert[:100] + "\n" + key:                "whole PEM certificates",
		cert + strings.ReplaceAll(key, " PRIVATE", " ENCRYPTED PRIVATE"): "passphrase",
	} {
		if _, err := Open(Files{CAFile: roots, CertFile: file(t, text)}); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, err := Open(Files{CAFile: roots, CertFile: cert + key}); !errors.Is(err, ErrNotAPath) {
		t.Errorf("a key in place of its path gave %v", err)
	}
}

func TestBearer(t *testing.T) {
	long := func(s string) string { return strings.Repeat(s, minSecret) }
	files := Files{TokenFile: file(t, long("t")), AdminKeyFile: file(t, long("a")), NodeKeyFile: file(t, long("n"))}
	overlap := OverlapFile(files.TokenFile)
	keys := must(Open(must(files, os.WriteFile(overlap, []byte("\r\n"+long("o")+"\r\n"), 0o600))))
	for header, want := range map[string]Role{
		"Bearer " + long("t"): Application, "bearer  " + long("o"): Application, "Bearer " + long("a"): Admin,
		"Bearer " + long("n"): "", "Bearer " + long("t")[1:]: "", "Basic " + long("t"): "", long("t"): "", "Bearer": "", "": "",
	} {
		if who, ok := keys.Bearer(&http.Request{Header: http.Header{"Authorization": {header}}}); who.Role != want || ok != (want != "") {
			t.Errorf("%q proves %q, %v", header, who.Role, ok)
		}
	}
	if _, err := Open(must(files, os.WriteFile(overlap, []byte(long("n")), 0o600))); err == nil {
		t.Error("the node key may be a token too")
	}
}

func TestTheHTTPClientSendsItsKeyAndFollowsNoRedirect(t *testing.T) {
	id := Fixed(Admin, []byte("key"))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		who, _ := id.Bearer(r)
		http.Redirect(w, r, "/"+string(who.Role), http.StatusFound)
	}))
	defer server.Close()
	response, err := id.HTTPClient().Do(must(http.NewRequestWithContext(t.Context(), http.MethodGet, id.URL(server.Listener.Addr().String()), nil)))
	if err != nil {
		t.Fatal(err)
	}
	if response.Body.Close(); response.Header.Get("Location") != "/admin" {
		t.Errorf("got %v", response.Header)
	}
}

func TestPlainTextStaysOnLoopback(t *testing.T) {
	strict, lax := must(Open(Files{})), must(Open(Files{Plaintext: true}))
	for address, want := range map[string]bool{
		"127.0.0.2:1": true, "[::1]:1": true, "[::ffff:127.0.0.1]:1": true, "LocalHost:1": true,
		"192.0.2.1:1": false, "0.0.0.0:1": false, ":1": false, "127.0.0.1.test:1": false,
	} {
		if (strict.CheckPlaintext(address) == nil) != want || lax.CheckPlaintext(address) != nil {
			t.Errorf("%s is misjudged", address)
		}
	}
}
