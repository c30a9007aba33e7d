package textutil

import (
	"regexp"
	"strings"
)

// secretURL matches from a URL's scheme to its last "@", or past a password parameter.
var secretURL = regexp.MustCompile(`(?i)://(\S*password=\S*|\S*:\S*@)`)

// WithoutURLs hides the password of a URL that was typed where something else
// belongs, and that an error therefore quotes.
func WithoutURLs(text string) string {
	return secretURL.ReplaceAllStringFunc(text, func(match string) string {
		if strings.Contains(match, ":SECRET@") || strings.Contains(match, ":PASSWORD@") {
			return match // a message that shows the form
		}
		return "://..."
	})
}
