package enforce

import (
	"net/http"
	"time"

	"github.com/jackc/pgerrcode"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/admission"
	"github.com/idemesh/idemesh/internal/request/forward"
)

// The codes of the problems that callers tell apart.
const (
	CodeMismatch     = "key-reused"
	CodeInFlight     = "in-flight"
	CodeInDoubt      = "in-doubt"
	CodeUnknownKey   = "unknown-key"
	CodeAlreadyFinal = "already-final"
	CodeAmbiguous    = "ambiguous-answer"
)

// overloaded also ends a request whose client has left.
var overloaded = decision{outcome: unadmitted, refusal: admission.ErrOverloaded}

func (e *Engine) busy() decision {
	return decision{outcome: inFlight, refusal: problem.New(e.Config.Requests.InFlightStatus, CodeInFlight,
		"A request with this key is still in progress. Retry with the same key.").RetryAfter(time.Second)}
}

// outcomeUnknown is a 5xx because clients take a 4xx to mean that nothing happened, and try a new key.
func outcomeUnknown() decision {
	return decision{outcome: inDoubt, refusal: problem.New(http.StatusInternalServerError, CodeInDoubt,
		"A request with this key was started, and whether it took effect is unknown. It will not be run again. Find out what became of it before using a new key.")}
}

// failed explains the database's error without showing it to the client.
func (e *Engine) failed(key keytable.Key, err error) decision {
	if keytable.InClass(err, pgerrcode.DataException) {
		return decision{outcome: invalid, refusal: problem.New(http.StatusBadRequest, "bad-key",
			"The key or tenant does not fit its column. Nothing ran. Use a shorter or plainer one.")}
	}
	e.Logger.Error("cannot check a key", "key", key.String(), "error", err)
	return decision{outcome: unavailable, refusal: forward.ErrDatabaseUnavailable}
}
