package e2e

import (
	"net/http"
	"slices"
	"strings"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
)

// A metricsPage is what a node serves at /metrics.
type metricsPage struct {
	families []string           // sorted, with one name for each histogram
	names    map[string]bool    // of the series, such as NAME_count for a histogram
	values   map[string]float64 // by series, written as name{a="x", b="y"}
}

func (c *caller) scrape(node int) metricsPage {
	c.t.Helper()
	parser := expfmt.NewTextParser(model.LegacyValidation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(c.ask(node, "GET /metrics", "", http.StatusOK).body))
	must(c.t, err)
	page := metricsPage{names: map[string]bool{}, values: map[string]float64{}}
	for name, family := range families {
		page.families = append(page.families, name)
		samples, err := expfmt.ExtractSamples(&expfmt.DecodeOptions{}, family)
		must(c.t, err)
		for _, s := range samples {
			page.names[string(s.Metric[model.MetricNameLabel])] = true
			page.values[s.Metric.String()] = float64(s.Value)
		}
	}
	slices.Sort(page.families)
	return page
}
