package protocol

import (
	"strings"
	"testing"
)

func voter(region string, rosters ...string) Standing {
	s := Standing{Region: region, Voting: true}
	for _, roster := range rosters {
		s.Rosters = append(s.Rosters, strings.Split(roster, ""))
	}
	return s
}

func TestOutcomeOfARound(t *testing.T) {
	own := Grant{Execution: "2", Region: "A", Round: 1}
	elder, younger := Grant{Execution: "1", Region: "B", Round: 1}, Grant{Execution: "3", Region: "C", Round: 1}
	elderAgain := Grant{Execution: "1", Region: "B", Round: 2}
	yes := func(region string) Vote { return Vote{Voter: voter(region, "ABC"), Granted: true} }
	no := func(region string, rival Grant) Vote { return Vote{Voter: voter(region, "ABC"), Rivals: Grants{rival}} }
	for _, test := range []struct {
		name                       string
		votes                      []Vote
		earlier                    Grants
		outcome                    Outcome
		holder                     Grant
		decided, contested, eldest bool
	}{
		{name: "a majority", votes: []Vote{yes("A"), yes("C")}, outcome: Granted, holder: own, decided: true, eldest: true},
		{name: "one region's vote twice", votes: []Vote{yes("A"), yes("A")}, outcome: Short, eldest: true},
		{name: "a rival has a majority", votes: []Vote{no("A", younger), no("B", younger)}, outcome: Lost, holder: younger, decided: true, eldest: true},
		{name: "three ways", votes: []Vote{yes("A"), no("B", elder), no("C", younger)}, outcome: Split, contested: true},
		{name: "the rival's region is silent", votes: []Vote{yes("A"), no("B", younger)}, outcome: Split, eldest: true},
		{name: "the rival kept its round", votes: []Vote{yes("A"), no("B", elder)}, earlier: Grants{elder}, outcome: Lost, holder: elder, contested: true},
		{name: "the rival tried again", votes: []Vote{yes("A"), no("B", elderAgain)}, earlier: Grants{elder}, outcome: Split, contested: true},
	} {
		r := Round{Roster: Roster{"A", "B", "C"}, Bid: own, Votes: test.votes, Earlier: test.earlier}
		outcome, holder := r.Outcome()
		if outcome != test.outcome || holder != test.holder || r.Decided() != test.decided || r.Contested() != test.contested || r.Oldest() != test.eldest {
			t.Errorf("%s: outcome %v, holder %v, decided %v, contested %v, eldest %v", test.name, outcome, holder, r.Decided(), r.Contested(), r.Oldest())
		}
	}
}

// Five regions are beyond the search.
func TestWhenACopyIsEnough(t *testing.T) {
	blank := func(region string) Standing { return Standing{Region: region}.Forget(voter("", "ABCDE").Roster(), 1) }
	full := func(region string) Standing { return voter(region, "ABCDE") }
	for _, test := range []struct {
		name   string
		copier Standing
		donors []Standing
		enough bool
	}{
		{"three of the four others", blank("A"), []Standing{full("B"), full("C"), full("D")}, true},
		{"two, who may both have been outvoted", blank("A"), []Standing{full("B"), full("C")}, false},
		{"one of three does not vote", blank("A"), []Standing{full("B"), full("C"), blank("D")}, false},
		{"one of three has since lost its grants", blank("A"), []Standing{full("B"), full("C").Witness("D", 1), full("D")}, false},
		{"the copier has been succeeded", blank("A"), []Standing{full("B").Witness("A", 2), full("C"), full("D")}, false},
		{"a new mesh", blank("A"), []Standing{blank("B"), blank("C"), blank("D"), blank("E")}, true},
		{"a new mesh with one missing", blank("A"), []Standing{blank("B"), blank("C"), blank("D")}, false},
		{"a removal that two others know of", voter("A", "ABCDE", "ABCD"), []Standing{voter("B", "ABCDE", "ABCD"), voter("C", "ABCD")}, true},
		{"a removal that one other knows of", voter("A", "ABCDE", "ABCD"), []Standing{voter("B", "ABCDE", "ABCD"), full("C"), full("D")}, false},
	} {
		if copied, enough := test.copier.EndCopy(test.donors); enough != test.enough || copied.UpToDate() != test.enough {
			t.Errorf("%s: got %+v, %v", test.name, copied, enough)
		}
	}
}
