package sqlscript

import (
	"regexp"
	"slices"
)

// countableVerbs begin the statements of MySQL's, besides those that change rows, that can hold no
// INSERT, UPDATE or DELETE to run.
var countableVerbs = append([]string{"(", "USE", "DO", "LOAD", "PREPARE", "DEALLOCATE", "DROP", "SIGNAL", "CHECKSUM"}, readingVerbs...)

// copiesIdentity matches how a dump writes the row that identifies a database to the cluster. A
// second row could change the identity of the database that the dump is loaded into.
var copiesIdentity = regexp.MustCompile("^(INSERT|REPLACE)[A-Z ]* INTO [`\"]?paxoscommit_store[`\" ]")

// ParseMySQL splits a script as the mysql client does, DELIMITER included. It returns an *Error
// for the first statement that CheckMySQL refuses, unless that only frames the data of a dump.
func ParseMySQL(text string) (Script, error) {
	script := Script{Dump: mysqlDump.wrote(text)}
	adapted := false
	for s := range mysqlStatements(text) {
		name, why := mysqlRefused(s.tokens)
		switch {
		case script.Dump && copiesIdentity.MatchString(s.SQL):
			adapted = true
		case name == "":
			script.Statements = append(script.Statements, s.described())
		case script.Dump && s.framesDump():
			adapted = true
		case script.Dump && why == commitsImplicitly:
			return Script{}, &Error{Line: s.Line, Statement: name, why: definesSchemaInDump}
		default:
			return Script{}, &Error{Line: s.Line, Statement: name, why: why}
		}
	}
	return script, mysqlDump.check(text, script, adapted)
}

func (s mysqlStatement) described() Statement {
	s.Verb = s.tokens.withoutSetStatement()[0]
	if s.Verb == "WITH" && s.write != "" {
		s.Verb = s.write
	}
	selects := s.Verb == "SELECT" || s.Verb == "WITH" || s.Verb == "("
	s.ReturnsRows = (selects && !s.into) || (ChangesRows(s.Verb) && s.returning)
	s.hidesWrites = !ChangesRows(s.Verb) && !slices.Contains(countableVerbs, s.Verb)
	if selects {
		s.Verb = "SELECT"
	}
	return s.Statement
}

// framesDump reports whether a dump tool puts the statement around a table's rows, to load them
// faster or in one transaction. The rows load the same without it.
func (s mysqlStatement) framesDump() bool {
	// A name with a doubled quote in it reads as several quoted tokens.
	w := slices.CompactFunc(slices.Clone(s.tokens), func(a, b string) bool { return a == quoted && b == quoted })
	switchesKeys := len(w) == 5 && w.starts("ALTER", "TABLE") && w[3:].startsWithAny("DISABLE KEYS", "ENABLE KEYS") != ""
	// Any other assignment in the same statement would be lost with it.
	several := slices.Contains(w, ",")
	onlyAutocommit := w.setsAutocommit() && (!several || slices.Equal(w, savesAutocommit))
	return switchesKeys || onlyAutocommit || w.startsWithAny("LOCK TABLES", "UNLOCK TABLES", "COMMIT") != ""
}

// savesAutocommit is how mariadb-dump --no-autocommit begins a table.
var savesAutocommit = words{"SET", "@OLD_AUTOCOMMIT", "=", "@@", "AUTOCOMMIT", ",", "@@", "AUTOCOMMIT", "=", "0"}
