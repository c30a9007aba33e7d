package txstats

import (
	"slices"
	"time"
)

// Bounds are the upper bounds of a Histogram's buckets, in seconds. Agents and nodes of
// different versions add up each other's buckets, so they must never change.
var Bounds = [...]float64{
	0.0001, 0.00015, 0.0002, 0.0003, 0.0005, 0.0007,
	0.001, 0.0015, 0.002, 0.003, 0.005, 0.007,
	0.01, 0.015, 0.02, 0.03, 0.05, 0.07,
	0.1, 0.15, 0.2, 0.3, 0.5, 0.7,
	1, 2, 5, 10, 30,
}

// A Histogram counts durations. Its last bucket is for those above every bound.
type Histogram struct {
	Buckets    [len(Bounds) + 1]uint64 `json:"buckets"`
	SumSeconds float64                 `json:"sum_seconds"`
}

// Observe counts one duration.
func (h *Histogram) Observe(d time.Duration) {
	i, _ := slices.BinarySearch(Bounds[:], d.Seconds())
	h.Buckets[i]++
	h.SumSeconds += d.Seconds()
}

// Count returns how many durations h holds.
func (h Histogram) Count() (n uint64) {
	for _, count := range h.Buckets {
		n += count
	}
	return n
}

// Add returns the durations of both.
func (h Histogram) Add(other Histogram) Histogram {
	for i, count := range other.Buckets {
		h.Buckets[i] += count
	}
	h.SumSeconds += other.SumSeconds
	return h
}

// Sub returns what h has gained since it was earlier. No bucket goes below zero.
func (h Histogram) Sub(earlier Histogram) Histogram {
	for i, count := range earlier.Buckets {
		h.Buckets[i] -= min(count, h.Buckets[i])
	}
	h.SumSeconds = max(h.SumSeconds-earlier.SumSeconds, 0)
	return h
}

// Quantile estimates the duration that the fraction q lie below, as Prometheus does: it
// interpolates within a bucket, and stops at the last bound. It is zero if h is empty.
func (h Histogram) Quantile(q float64) time.Duration {
	rank := q * float64(h.Count())
	seconds := 0.0 // the lower bound of the bucket
	for i, bound := range Bounds {
		count := float64(h.Buckets[i])
		if rank <= count {
			seconds += (bound - seconds) * rank / max(count, 1)
			break
		}
		rank -= count
		seconds = bound
	}
	return time.Duration(seconds * float64(time.Second))
}
