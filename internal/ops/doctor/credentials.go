package doctor

import (
	"os"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
)

func (d *diagnosis) checkCredentials() {
	info, err := os.Stat(d.file.Path)
	worldReadable := err == nil && info.Mode()&0o004 != 0
	if worldReadable && slices.ContainsFunc(d.file.Resources, holdsPassword) {
		d.about("credentials", here).warn("every user can read "+d.file.Path+", which holds a resource's password",
			"chmod 600 it, or give the URL as env:NAME or file:PATH")
	}
	for _, m := range d.machines() {
		about := d.about("credentials", m.name)
		for _, path := range m.Exposed {
			about.warn("every user can read "+path, "chmod 600 it; if somebody may have read it, see `pcnode rotate --help`")
		}
		if m.Fault != "" {
			about.fail("a file is faulty, and the next start will fail: "+m.Fault, "put the file right; its last good content is in force meanwhile")
		}
		if !m.Expiry.IsZero() {
			d.checkExpiry(m)
		}
	}
	if !slices.ContainsFunc(d.Findings, func(f Finding) bool { return f.Check == "credentials" }) && len(d.nodes) > 0 {
		d.about("credentials", theCluster).okIfNoFinding("this file's is accepted, and no key file is open to every user")
	}
}

func holdsPassword(r config.Resource) bool { return !r.Indirect() && textutil.HoldsPassword(r.Value) }

// checkExpiry blames the CA if that is expiring too, because a new certificate from the same
// CA would stop working just as soon.
func (d *diagnosis) checkExpiry(m machine) {
	what, end, subject := "its certificate", m.Expiry, "certificates"
	if !m.AuthorityExpiry.IsZero() && m.AuthorityExpiry.Sub(d.now) < credential.ExpiryNotice {
		what, end, subject = "its CA", m.AuthorityExpiry, "ca"
	}
	fix := "run `pcnode rotate " + subject + "` with admin.toml, or put new files from your own CA in place"
	about := d.about("certificate", m.name)
	when := m.Expiry.UTC().Format(time.RFC3339)
	switch {
	case m.Expiry.Before(d.now):
		about.fail("its certificate, or that one's CA, expired at "+when, fix)
	case end.Sub(d.now) < credential.ExpiryNotice:
		about.warn(what+" is expiring, and its connections will fail from "+when, fix)
	default:
		about.okIfNoFinding("it and its CA are valid until " + m.Expiry.UTC().Format(time.DateOnly))
	}
}
