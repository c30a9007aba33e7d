package report

// A Steady is a long run, tenth by tenth.
type Steady struct {
	TPS              []float64 `json:"tps"`
	DiskBytes        []float64 `json:"disk_bytes_per_tx"`
	LastAgainstFirst float64   `json:"last_against_first"`
	PeakRSSMiB       []float64 `json:"peak_rss_mib"` // of each server
}

// An Outage is the time for which the coordinator, or n1, was dead.
type Outage struct {
	KilledS    float64 `json:"killed_s"`
	RestartedS float64 `json:"restarted_s"`
	// BranchesHeld began before the kill, and were still prepared at the restart.
	BranchesHeld int `json:"branches_held"`

	TPSBefore float64   `json:"tps_before"`
	TPSDuring float64   `json:"tps_during"`
	TPSAfter  float64   `json:"tps_after"`
	TPS       []float64 `json:"tps"` // in equal slices of the duration
}

func timeline(m Measurement, seconds float64) (tps []float64) {
	for _, commits := range m.Timeline {
		tps = append(tps, float64(commits)*float64(len(m.Timeline))/seconds)
	}
	return tps
}

func steadyOf(m Measurement, seconds float64) *Steady {
	if m.DiskByTenth == nil {
		return nil
	}
	s := &Steady{TPS: timeline(m, seconds)}
	s.LastAgainstFirst = ratio(s.TPS[len(s.TPS)-1], s.TPS[0])
	for i, written := range m.DiskByTenth {
		s.DiskBytes = append(s.DiskBytes, ratio(float64(written), float64(m.Timeline[i])))
	}
	for _, peak := range m.Servers.PeakBytes {
		s.PeakRSSMiB = append(s.PeakRSSMiB, mib(peak))
	}
	return s
}

func outageOf(m Measurement, seconds float64) *Outage {
	if m.Outage == nil {
		return nil
	}
	o := *m.Outage
	o.TPS = timeline(m, seconds)
	width := seconds / float64(len(o.TPS))
	// A slice that straddles the kill or the restart counts for neither side.
	between := func(from, to float64) float64 {
		var sum, slices float64
		for i, tps := range o.TPS {
			if start := float64(i) * width; start >= from && start+width <= to {
				sum += tps
				slices++
			}
		}
		return ratio(sum, slices)
	}
	o.TPSBefore = between(0, o.KilledS)
	o.TPSDuring = between(o.KilledS, o.RestartedS)
	o.TPSAfter = between(o.RestartedS, seconds+width)
	return &o
}
