package doctor

import (
	"net/url"
	"os"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

func (v *visit) checkCredentials() {
	if info, err := os.Stat(v.file.Path); err == nil && info.Mode()&0o004 != 0 && slices.ContainsFunc(v.file.Resources, holdsPassword) {
		v.about("credentials", here).warn("every user can read "+v.file.Path+", which holds a resource's password",
			"chmod 600 it, or give the URL as env:NAME or file:PATH")
	}
	for _, m := range v.machines() {
		about := v.about("credentials", m.name)
		for _, path := range m.Exposed {
			about.warn("every user can read "+path, "chmod 600 it; if somebody may have read it, see `pcnode rotate --help`")
		}
		if m.Fault != "" {
			about.fail("a file is faulty, and the next start will fail: "+m.Fault, "put the file right; its last good content is in force meanwhile")
		}
		if !m.Expiry.IsZero() {
			v.checkExpiry(m)
		}
	}
	if !slices.ContainsFunc(v.Findings, func(f Finding) bool { return f.Check == "credentials" }) && len(v.nodes) > 0 {
		v.about("credentials", theCluster).otherwise("this file's is accepted, and no key file is open to every user")
	}
}

func holdsPassword(r config.Resource) bool {
	u, err := url.Parse(r.Value)
	if err != nil {
		return false
	}
	_, set := u.User.Password()
	return set || u.Query().Has("password")
}

// checkExpiry puts the CA first, since a new certificate would end with it.
func (v *visit) checkExpiry(m machine) {
	what, end, subject := "its certificate", m.Expiry, "certificates"
	if !m.AuthorityExpiry.IsZero() && m.AuthorityExpiry.Sub(v.now) < credential.ExpiryNotice {
		what, end, subject = "its CA", m.AuthorityExpiry, "ca"
	}
	mend := "run `pcnode rotate " + subject + "` with admin.toml, or put new files from your own CA in place"
	switch about, when := v.about("certificate", m.name), m.Expiry.UTC().Format(time.RFC3339); {
	case m.Expiry.Before(v.now):
		about.fail("its certificate, or that one's CA, expired at "+when, mend)
	case end.Sub(v.now) < credential.ExpiryNotice:
		about.warn(what+" is expiring, and its connections will fail from "+when, mend)
	default:
		about.otherwise("it and its CA are valid until " + m.Expiry.UTC().Format(time.DateOnly))
	}
}
