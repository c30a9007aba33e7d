package dburl

import "strings"

var separators = strings.NewReplacer("_", "", "-", "", ".", "", " ", "")

// Fold removes what differs between drivers' spellings of one name, such as ssl-mode and sslMode.
func Fold(name string) string { return separators.Replace(strings.ToLower(name)) }

// Meant returns the known name that a misspelt one is closest to, or "" if none is close.
func Meant(name string, known []string) (meant string) {
	name = Fold(name)
	// Two edits turn any short name into another.
	best := 1 + min(len(name)/3, 2)
	for _, k := range known {
		if d := editDistance(name, Fold(k)); d < best {
			meant, best = k, d
		}
	}
	return meant
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
