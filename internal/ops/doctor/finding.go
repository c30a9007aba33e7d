package doctor

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
)

// A Level says how bad a finding is.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Warning Level = "warning"
	Failure Level = "failure"
)

// A Finding is the result of one check of one subject. Its text is fit for a terminal.
type Finding struct {
	Level   Level  `json:"level"`
	Check   string `json:"check"`
	Subject string `json:"subject"` // a node, a resource, "cluster" or "this machine"
	Message string `json:"message"`
	Fix     string `json:"mend,omitempty"` // empty only if it is OK
}

// A Report is what `pcnode doctor` prints.
type Report struct {
	Failures int       `json:"failures"`
	Warnings int       `json:"warnings"`
	Findings []Finding `json:"findings"`
}

// A heading adds findings of one check and subject to a Report.
type heading struct {
	report         *Report
	check, subject string
}

func (r *Report) about(check, subject string) heading { return heading{r, check, subject} }

func (h heading) fail(message, fix string) {
	h.report.Failures++
	h.add(Failure, message, fix)
}

func (h heading) warn(message, fix string) {
	h.report.Warnings++
	h.add(Warning, message, fix)
}

// okIfNoFinding reports that all is well, unless this heading already has a finding.
func (h heading) okIfNoFinding(message string) {
	if !slices.ContainsFunc(h.report.Findings, func(f Finding) bool { return f.Check == h.check && f.Subject == h.subject }) {
		h.add(OK, message, "")
	}
}

func (h heading) add(level Level, message, fix string) {
	h.report.Findings = append(h.report.Findings, Finding{
		Level:   level,
		Check:   h.check,
		Subject: textutil.Printable(h.subject),
		Message: textutil.Printable(message),
		Fix:     textutil.Printable(fix),
	})
}
