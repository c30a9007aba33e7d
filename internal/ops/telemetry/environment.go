package telemetry

import (
	"fmt"
	"math"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
)

// An environment reads OTEL_* variables as OpenTelemetry's specification says: a value that is
// unknown or unsupported draws a warning, and then counts as unset.
type environment struct{ warn func(error) }

func variable(name string) string { return strings.TrimSpace(os.Getenv(name)) }

// ignore unsets the variable, because the SDK reads the process's environment too. It would act on
// some of the wrong values, and it panics on a negative size.
func (env environment) ignore(name, why string) {
	env.warn(fmt.Errorf("%s is ignored: %s", name, why))
	_ = os.Unsetenv(name)
}

// choice returns a variable's value, which is empty or one of those allowed.
func (env environment) choice(name string, allowed ...string) string {
	value := strings.ToLower(variable(name))
	if value != "" && !slices.Contains(allowed, value) {
		env.ignore(name, fmt.Sprintf("it is %.40q, and pcnode takes only %s", variable(name), strings.Join(allowed, ", ")))
		return ""
	}
	return value
}

// choices returns those items of a list that are allowed, or nil.
func (env environment) choices(name string, allowed ...string) (chosen []string) {
	for item := range strings.SplitSeq(strings.ToLower(variable(name)), ",") {
		if item = strings.TrimSpace(item); slices.Contains(allowed, item) {
			chosen = append(chosen, item)
		} else if item != "" {
			env.warn(fmt.Errorf("%s has %.40q, which is ignored: pcnode takes only %s", name, item, strings.Join(allowed, ", ")))
		}
	}
	return chosen
}

// pairs returns the values of a list of NAME=VALUE. One wrong item makes the whole list count as
// unset. The warning quotes none, since they may be secrets.
func (env environment) pairs(name string, validKey func(string) bool) (values []string) {
	if variable(name) == "" {
		return nil
	}
	for i, pair := range strings.Split(variable(name), ",") {
		key, escaped, found := strings.Cut(pair, "=")
		value, err := url.PathUnescape(strings.TrimSpace(escaped))
		if key = strings.TrimSpace(key); !found || err != nil || key == "" || !validKey(key) {
			env.ignore(name, fmt.Sprintf("it must be a list of NAME=VALUE with commas between and values percent-encoded, and item %d is not", i+1))
			return nil
		}
		values = append(values, value)
	}
	return values
}

// maxQueue bounds the SDK's queue of spans, all of whose slots it allocates at the start.
const maxQueue = 1 << 20

// numbers are the variables that the SDK reads as integers, with the values that it can work with.
var numbers = []struct {
	name        string
	least, most int
}{
	{"OTEL_BSP_SCHEDULE_DELAY", 1, math.MaxInt32},
	{"OTEL_BSP_EXPORT_TIMEOUT", 0, math.MaxInt32},
	{"OTEL_BSP_MAX_QUEUE_SIZE", 1, maxQueue},
	{"OTEL_BSP_MAX_EXPORT_BATCH_SIZE", 1, maxQueue},
	{"OTEL_METRIC_EXPORT_INTERVAL", 1, math.MaxInt32},
	{"OTEL_METRIC_EXPORT_TIMEOUT", 1, math.MaxInt32},
	{"OTEL_EXPORTER_OTLP_TIMEOUT", 0, math.MaxInt32},
}

func (env environment) checkNumbers() {
	for _, number := range numbers {
		value := variable(number.name)
		if n, err := strconv.Atoi(value); value != "" && (err != nil || n < number.least || n > number.most) {
			env.ignore(number.name, fmt.Sprintf("it is %.40q, and must be a whole number from %d to %d", value, number.least, number.most))
		}
	}
}
