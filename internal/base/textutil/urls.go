package textutil

import (
	"regexp"
	"strings"
)

var (
	// urlForm also matches JDBC's prefix, and the name of a driver as SQLAlchemy adds it.
	urlForm = regexp.MustCompile(`^(?:jdbc:)?(postgres|postgresql|mysql|mariadb)(?:\+\w+)?://|^(?:jdbc:)?[A-Za-z][A-Za-z0-9+.-]*://`)
	// keywordForm asks for a keyword that says where to connect, so that a line such as
	// DATABASE_URL=postgres://db/orders is not taken for a server setting.
	keywordForm = regexp.MustCompile(`(?is)^(?:[\w.]+\s*=.*\s)?(?:host|hostaddr|port|dbname|user|service)\s*=`)
	dsnForm     = regexp.MustCompile(`(?:^|@)(?:tcp[46]?|unix)\(|@(?:tcp[46]?|unix)?/|@\(.*\)/`)
)

// Scheme returns the scheme of a resource's URL, or "" if the text is none. It gives the
// usual scheme for a database's other forms: "postgresql" for jdbc:postgresql://db/orders,
// "postgres" for host=db dbname=orders, and "mysql" for app@tcp(db)/orders.
func Scheme(text string) string {
	switch m := urlForm.FindStringSubmatch(text); {
	case m != nil && m[1] != "":
		return m[1]
	case m != nil:
		return strings.TrimSuffix(m[0], "://")
	case keywordForm.MatchString(text):
		return "postgres"
	case dsnForm.MatchString(text):
		return "mysql"
	default:
		return ""
	}
}

// IsURL reports whether the text begins with a scheme, unlike the other forms that Scheme knows.
func IsURL(text string) bool { return urlForm.MatchString(text) }

var (
	// secretURL matches from a URL's scheme to its last "@", or past a password parameter.
	secretURL = regexp.MustCompile(`(?i)://(\S*password=\S*|\S*:\S*@)`)
	// secretKeyword matches up to the last quote, since the text may have been escaped again.
	secretKeyword = regexp.MustCompile(`(?i)((?:password|oauth_client_secret|scram_\w+_key)\s*=)\s*(?:'.*'|'.*|(?:\\+.|\S)+)`)
	// secretDSN allows for spaces, which a DSN's password holds as they are.
	secretDSN = regexp.MustCompile(`:\S.*(@(?:tcp[46]?|unix)[(/]|@\(\S*\)/)|:\S+(@/)`)
)

// WithoutURLs hides the password of a URL, in any form that Scheme knows, that was typed
// where something else belongs, and that an error therefore quotes.
func WithoutURLs(text string) string {
	text = secretURL.ReplaceAllStringFunc(text, func(match string) string {
		if strings.Contains(match, ":SECRET@") || strings.Contains(match, ":PASSWORD@") {
			return match // a message that shows the form
		}
		return "://..."
	})
	text = secretKeyword.ReplaceAllString(text, "$1...")
	return secretDSN.ReplaceAllString(text, ":...$1$2")
}

// HoldsPassword reports whether a URL, in any form that Scheme knows, has a password in it.
func HoldsPassword(url string) bool {
	return secretURL.MatchString(url) || secretKeyword.MatchString(url) || (!IsURL(url) && secretDSN.MatchString(url))
}
