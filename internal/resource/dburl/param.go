// Package dburl holds what the URLs of PostgreSQL and MySQL share: reading their parameters,
// naming a wrong one without showing a password, and verifying a server by its CA alone.
package dburl

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// A Param is one parameter of a URL, decoded.
type Param struct {
	Name, Value string
	// AfterPassword says that the parameter may be the rest of a password that was not escaped.
	AfterPassword bool
}

var plainName = regexp.MustCompile(`^[A-Za-z_][\w.-]{0,62}$`)

// String names the parameter in an error.
func (p Param) String() string {
	switch {
	case p.AfterPassword:
		return "the parameter after the password"
	case !plainName.MatchString(p.Name):
		return "a parameter with a malformed name"
	default:
		return p.Name
	}
}

// CheckNoKey refuses a private key that is given in place of its path, since the error of
// opening a file quotes the path.
func (p Param) CheckNoKey() error {
	if strings.Contains(p.Value, "KEY-----") {
		return fmt.Errorf("%s holds a key; put that in a file, and give the file's path", p.Name)
	}
	return nil
}

// Append adds a parameter to a list.
func Append(params []Param, name, value string) []Param {
	afterPassword := len(params) > 0 && strings.HasSuffix(Fold(params[len(params)-1].Name), "password")
	return append(params, Param{name, value, afterPassword})
}

var (
	barePercent = regexp.MustCompile(`%(?:[0-9A-Fa-f]?(?:[^0-9A-Fa-f]|$))`)
	runOn       = regexp.MustCompile(`(?:^|[;&,?\s])[A-Za-z_][\w.-]*=[^=]`)
)

// RunsOn reports whether a value seems to have swallowed the next parameter, because of a wrong
// separator. That parameter may be the one that asks for TLS.
func RunsOn(value string) bool { return runOn.MatchString(value) }

// Split takes what follows a URL's "://", and returns the part before its parameters, still
// encoded, and the parameters. No error quotes a value.
func Split(rest string, unescape func(string) (string, error)) (base string, params []Param, err error) {
	// Such a URL may parse, with a part of the password as its host or database,
	// and those appear in errors.
	at := max(strings.LastIndex(rest, "@"), 0)
	if strings.ContainsAny(rest[:at], "@/?#") {
		return "", nil, ErrAmbiguous
	}
	if barePercent.MatchString(rest[:at]) {
		return "", nil, errors.New("its user or password has a bare %; write % as %25")
	}
	base, query, _ := strings.Cut(rest, "?")
	if barePercent.MatchString(base) {
		return "", nil, errors.New("its host or database has a bare %; write % as %25")
	}
	if RunsOn("/" + base[at:]) {
		return "", nil, ErrNoQuestionMark
	}
	params, err = Query(query, unescape)
	return base, params, err
}

// Errors of Split.
var (
	ErrAmbiguous      = errors.New("inside a name, password or parameter, write @ as %40, / as %2F, ? as %3F and # as %23")
	ErrNoQuestionMark = errors.New("its first parameter must follow a ?, and each of the others an &")
)

// Query reads the parameters that follow a "?", in their order.
func Query(query string, unescape func(string) (string, error)) (params []Param, err error) {
	for pair := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' }) {
		rawName, rawValue, found := strings.Cut(pair, "=")
		name, nameErr := unescape(strings.Trim(rawName, " "))
		value, valueErr := unescape(strings.Trim(rawValue, " "))
		params = Append(params, name, value)
		switch p := params[len(params)-1]; {
		case nameErr != nil || valueErr != nil:
			return nil, fmt.Errorf("%v has a bare %%; write %% as %%25", p)
		case !found:
			return nil, fmt.Errorf("%v has no value; write NAME=VALUE, and inside a value write & as %%26", p)
		case RunsOn(rawValue):
			return nil, fmt.Errorf("%v runs on into another parameter; put & between two, and inside a value write = as %%3D and a space as %%20", p)
		}
	}
	return params, nil
}
