package pgurl

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/resource/dburl"
)

// split returns what a URL has between its scheme and its parameters, and the parameters.
func split(text string) (base string, params []dburl.Param, err error) {
	if !textutil.IsURL(text) {
		params, err = keywords(text)
		return "", params, err
	}
	_, rest, _ := strings.Cut(text, "://")
	if strings.HasPrefix(text, "postgres://") || strings.HasPrefix(text, "postgresql://") {
		return dburl.Split(rest, url.PathUnescape)
	}
	// JDBC and SQLAlchemy read a + in a parameter as a space, which libpq does not.
	return dburl.Split(rest, url.QueryUnescape)
}

var (
	keywordPair = regexp.MustCompile(`(?s)^([^\s=]+)\s*=(\s*)(?:'((?:\\.|[^'\\])*)'|((?:\\.|[^\s'\\])(?:\\.|[^\s\\])*|$))\s*`)
	escaped     = regexp.MustCompile(`(?s)\\(.)`)
)

// freeText are the keywords whose values may well have a =, as in options=endpoint=db1.
var freeText = []string{"password", "sslpassword", "options", "application_name"}

// keywords reads libpq's form host=db password='it\'s'.
func keywords(text string) (params []dburl.Param, err error) {
	for text != "" {
		m := keywordPair.FindStringSubmatch(text)
		if m == nil {
			return nil, errors.New(`write each keyword as NAME=VALUE, or as NAME='VALUE' if the value has a space, with a \ before any ' or \ in it`)
		}
		name, gap, quoted, bare := m[1], m[2], m[3], m[4]
		params = dburl.Append(params, name, escaped.ReplaceAllString(quoted+bare, "$1"))
		if slices.Contains(freeText, name) {
			bare = "=" + gap + bare // so that only a separator can begin another keyword
		}
		if dburl.RunsOn(bare) {
			return nil, fmt.Errorf("%v runs on into another keyword; put only spaces between two, and single quotes around a value that is empty or has a =",
				params[len(params)-1])
		}
		text = text[len(m[0]):]
	}
	return params, nil
}

// driverURL returns the settings as a URL for the driver.
func (s *settings) driverURL() string {
	query := url.Values{}
	for name, value := range s.values {
		query.Set(name, value)
	}
	return "postgres://" + s.base + "?" + strings.ReplaceAll(query.Encode(), "+", "%20")
}
