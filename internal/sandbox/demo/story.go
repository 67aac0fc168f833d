package demo

import (
	"context"
	"fmt"
)

// chapter is one step of the story. It says what it does, and fails
// unless the databases bear it out.
type chapter struct {
	title string
	play  func(*stage, context.Context)
}

var story = []chapter{
	{"A key replicates", (*stage).replicateKey},
	{"A link is cut, and a retry charges twice", (*stage).chargeTwice},
	{"The link heals, and the regions agree", (*stage).heal},
	{"One compensation appears", (*stage).findCompensation},
	{"The application refunds once", (*stage).refund},
	{"A retry is routed to its origin", (*stage).routeRetry},
	{"An operator drains a region", (*stage).drainRegion},
	{"One setting keeps the same application from charging twice", (*stage).preventRace},
	{"The gateway keeps the keys for an API that has none", (*stage).enforceKeys},
	{"A race is compensated", (*stage).raceLocally},
	{"The same race is prevented", (*stage).raceWithQuorum},
	{"The provider settles a crashed request", (*stage).settleCrash},
}

// failure is the panic with which must ends a chapter, as t.Fatal ends a test.
type failure struct{ error }

func must(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func fail(format string, args ...any) { must(fmt.Errorf(format, args...)) }

// try returns the error at which steps fail, if they do.
func try(steps func()) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case failure:
			err = cause.error
		default:
			panic(cause)
		}
	}()
	steps()
	return nil
}
