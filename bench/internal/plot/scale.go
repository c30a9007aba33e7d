package plot

import (
	"math"
	"slices"
	"strconv"
)

// logFrom is how many times the least value the greatest must be for a logarithmic axis.
const logFrom = 20

// A scale maps values to pixels, with its ends at its first and last tick.
type scale struct {
	ticks    []float64
	log      bool
	from, to float64 // pixels
}

func newScale(a Axis, values []float64, from, to float64) scale {
	least, most := slices.Min(values), slices.Max(values)
	if a.MayBeLog && least > 0 && most >= logFrom*least {
		return scale{logTicks(least, most), true, from, to}
	}
	return scale{linearTicks(most), false, from, to}
}

// linearTicks go from zero in round steps.
func linearTicks(most float64) (ticks []float64) {
	if most <= 0 {
		most = 1
	}
	const mostSteps = 7
	round := roundNumbers(most/mostSteps, most, 1, 2, 5)
	step := round[slices.IndexFunc(round, func(v float64) bool { return v*mostSteps >= most })]
	for i := range int(math.Ceil(most/step)) + 1 {
		ticks = append(ticks, float64(i)*step)
	}
	return ticks
}

func logTicks(least, most float64) []float64 {
	if most > 1000*least {
		return roundNumbers(least, most, 1)
	}
	return roundNumbers(least, most, 1, 2, 5)
}

// roundNumbers returns the fewest numbers of the form digit × 10^n that span a range.
func roundNumbers(least, most float64, digits ...float64) (numbers []float64) {
	for n := int(math.Floor(math.Log10(least))) - 1; ; n++ {
		for _, digit := range digits {
			v := digit * math.Pow10(n)
			if v <= least {
				numbers = numbers[:0]
			}
			numbers = append(numbers, v)
			if v >= most {
				return numbers
			}
		}
	}
}

func (s scale) pixel(v float64) float64 {
	low, high := s.ticks[0], s.ticks[len(s.ticks)-1]
	if s.log {
		v, low, high = math.Log(v), math.Log(low), math.Log(high)
	}
	return s.from + (v-low)/(high-low)*(s.to-s.from)
}

func (s scale) title(a Axis) string {
	if s.log {
		return a.Label + " (log scale)"
	}
	return a.Label
}

func tickLabel(v float64) string {
	unit := ""
	switch {
	case v >= 1e6:
		v, unit = v/1e6, "M"
	case v >= 1e3:
		v, unit = v/1e3, "k"
	}
	return strconv.FormatFloat(v, 'f', -1, 32) + unit
}
