package demo

import "context"

// chapter is one step of the story. It says what it does, and returns an error
// unless the databases bear it out.
type chapter struct {
	title string
	play  func(*stage, context.Context) error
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
