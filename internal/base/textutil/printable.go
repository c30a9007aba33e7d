package textutil

import (
	"strings"
	"unicode"
)

// maxText is the most characters that Printable returns.
const maxText = 600

// Printable makes text one line of bounded length, with nothing in it
// that a terminal would act on.
func Printable(text string) string {
	runes := []rune(strings.Join(strings.Fields(text), " "))
	for i, r := range runes {
		if !unicode.IsPrint(r) {
			runes[i] = unicode.ReplacementChar
		}
	}
	if len(runes) > maxText {
		return string(runes[:maxText-3]) + "..."
	}
	return string(runes)
}
