package config

import (
	"cmp"
	"slices"
	"strings"
)

// Nearest returns the word in known, which is not empty, that is spelled most like word.
func Nearest(word string, known []string) string {
	return slices.MinFunc(known, func(a, b string) int { return cmp.Compare(likeness(word, b), likeness(word, a)) })
}

// likeness is the share of both words that is in their longest common
// subsequence. Unlike an edit distance, it does not favour short words.
func likeness(a, b string) float64 {
	a, b = strings.ToLower(a), strings.ToLower(b)
	common := make([]int, len(b)+1)
	for i := range len(a) {
		diagonal := 0
		for j := range len(b) {
			longest := max(common[j], common[j+1])
			if a[i] == b[j] {
				longest = diagonal + 1
			}
			diagonal, common[j+1] = common[j+1], longest
		}
	}
	return float64(common[len(b)]) / float64(max(len(a)+len(b), 1))
}
