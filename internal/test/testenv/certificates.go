package testenv

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// A CA issues certificates for database servers and their users. Unlike the cluster's own, it can
// issue one that names no host, and revoke one. Every user can read its files, as a server must.
type CA struct {
	Certificate
	t   testing.TB
	dir string
}

// A Certificate is a pair of PEM files.
type Certificate struct {
	CertFile, KeyFile string

	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// NewCA returns a CA whose files are removed when the test ends.
func NewCA(t testing.TB) *CA {
	t.Helper()
	dir, err := os.MkdirTemp("", "pcnode-ca-")
	ca := &CA{t: t, dir: dir}
	ca.check(err)
	t.Cleanup(func() { ca.check(os.RemoveAll(dir)) })
	ca.check(os.Chmod(dir, 0o755))
	ca.Certificate = ca.sign(&x509.Certificate{
		Subject: pkix.Name{CommonName: filepath.Base(dir)}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	})
	return ca
}

// Issue returns a certificate for a user, or for a server with these host names.
func (ca *CA) Issue(name string, hosts ...string) Certificate {
	return ca.sign(&x509.Certificate{Subject: pkix.Name{CommonName: name}, DNSNames: hosts})
}

// Revoke returns the path of a new revocation list, which is current until the given time.
func (ca *CA) Revoke(until time.Time, revoked ...Certificate) string {
	list := &x509.RevocationList{Number: ca.cert.SerialNumber, ThisUpdate: until.Add(-2 * time.Hour), NextUpdate: until}
	for _, c := range revoked {
		entry := x509.RevocationListEntry{SerialNumber: c.cert.SerialNumber, RevocationTime: list.ThisUpdate}
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries, entry)
	}
	der, err := x509.CreateRevocationList(rand.Reader, list, ca.cert, ca.key)
	ca.check(err)
	return ca.write("X509 CRL", der)
}

func (ca *CA) sign(template *x509.Certificate) Certificate {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	ca.check(err)
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(time.Hour)
	issuer := ca.Certificate
	if template.IsCA {
		issuer = Certificate{cert: template, key: key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.cert, key.Public(), issuer.key)
	ca.check(err)
	cert, err := x509.ParseCertificate(der)
	ca.check(err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	ca.check(err)
	return Certificate{ca.write("CERTIFICATE", der), ca.write("PRIVATE KEY", keyDER), cert, key}
}

func (ca *CA) write(kind string, der []byte) (path string) {
	path = filepath.Join(ca.dir, rand.Text()+".pem")
	ca.check(os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
	ca.check(os.Chmod(path, 0o644))
	return path
}

func (ca *CA) check(err error) {
	ca.t.Helper()
	if err != nil {
		ca.t.Fatal(err)
	}
}
