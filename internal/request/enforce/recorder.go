package enforce

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/request/admission"
	"github.com/idemesh/idemesh/internal/request/forward"
)

// unstored headers belong to one client, one connection or one delivery.
var unstored = []string{
	"Set-Cookie", "Set-Cookie2", "Authentication-Info", "Proxy-Authenticate", "Proxy-Authentication-Info",
	"Connection", "Keep-Alive", "Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade", "Content-Length",
	forward.RegionHeader, forward.ReasonHeader,
}

// stores reports whether a header of an answer is kept for retries.
func (e *Engine) stores(header string) bool {
	same := func(name string) bool { return strings.EqualFold(name, header) }
	settings := &e.Config.Requests
	return !slices.ContainsFunc(unstored, same) && !slices.ContainsFunc(settings.UnstoredHeaders, same) && !same(settings.ReplayHeader)
}

// recorder holds an answer back, so that it can be stored before the client
// sees it. Past the limit it keeps nothing and passes everything on.
type recorder struct {
	client http.ResponseWriter
	limit  int
	ticket *admission.Ticket
	// deadline is when the handler times out.
	deadline time.Time
	// onOverflow is called once, before anything is sent.
	onOverflow func()

	// header is the handler's, and final what that held when the status was written.
	header, final http.Header
	status        int
	body          []byte
	overflowed    bool
}

func newRecorder(client http.ResponseWriter, limit int, ticket *admission.Ticket, deadline time.Time) *recorder {
	return &recorder{client: client, limit: limit, ticket: ticket, deadline: deadline, header: client.Header().Clone(), body: []byte{}}
}

// Retract forgets what an enforced handler has written to w, so that it can answer anew. It reports false if some has been sent.
func Retract(w http.ResponseWriter) bool {
	rec, ok := w.(*recorder)
	if !ok || rec.overflowed {
		return false
	}
	rec.header, rec.status, rec.body = rec.client.Header().Clone(), 0, []byte{}
	return true
}

func (rec *recorder) Header() http.Header { return rec.header }

// WriteHeader drops interim answers, such as 103.
func (rec *recorder) WriteHeader(status int) {
	if status < 100 || status > 999 {
		panic(fmt.Sprintf("invalid WriteHeader code %d", status)) // As net/http does, but before it is stored.
	}
	if rec.status == 0 && status >= 200 {
		rec.status, rec.final = status, rec.header.Clone()
	}
}

func (rec *recorder) Write(data []byte) (int, error) {
	rec.WriteHeader(http.StatusOK)
	switch {
	case !rec.mayHaveBody():
		return 0, http.ErrBodyNotAllowed
	case !rec.overflowed && len(rec.body)+len(data) <= rec.limit:
		size := max(len(rec.body)+len(data), min(rec.promised(), rec.limit))
		rec.ticket.HoldAnswer(len(data), size, rec.deadline)
		rec.body = append(slices.Grow(rec.body, size-len(rec.body)), data...)
		return len(data), nil
	case !rec.overflowed:
		rec.overflowed = true
		rec.onOverflow()
		rec.send()
		rec.body = nil
		rec.ticket.DropAnswer()
	}
	return rec.client.Write(data)
}

// Flush sends nothing while the answer is held back.
func (rec *recorder) Flush() {
	rec.WriteHeader(http.StatusOK)
	if rec.overflowed {
		_ = http.NewResponseController(rec.client).Flush() // The next write reports a client that has gone.
	}
}

func (rec *recorder) mayHaveBody() bool {
	return rec.status != http.StatusNoContent && rec.status != http.StatusNotModified
}

// promised is the answer's Content-Length, or 0.
func (rec *recorder) promised() int {
	length, _ := strconv.Atoi(rec.final.Get("Content-Length")) // Nonsense promises nothing.
	return length
}

// cutShort reports a body that is not as long as its header promised.
func (rec *recorder) cutShort() bool {
	return !rec.overflowed && rec.mayHaveBody() && rec.promised() > len(rec.body)
}

// answer returns what a retry is to get. Headers that outer handlers had set
// are left out, since those will set them again.
func (rec *recorder) answer(stores func(header string) bool) claim.Response {
	answer := claim.Response{Status: rec.status, Header: http.Header{}}
	if !rec.overflowed {
		answer.Body = rec.body
	}
	outer := rec.client.Header()
	for name, values := range rec.final {
		before, inherited := outer[name]
		skip := inherited && slices.Equal(before, values) ||
			!stores(name) ||
			httpguts.HeaderValuesContainsToken(rec.final["Connection"], name) || !httpguts.ValidHeaderFieldName(name) ||
			slices.ContainsFunc(values, func(value string) bool { return strings.ContainsRune(value, 0) })
		if !skip {
			answer.Header[name] = values
		}
	}
	return answer
}

func (rec *recorder) send() {
	header := rec.client.Header()
	clear(header)
	maps.Copy(header, rec.final)
	rec.client.WriteHeader(rec.status)
	rec.ticket.Send(rec.client, len(rec.body), func() { _, _ = rec.client.Write(rec.body) }) // A client that has gone can retry.
}

// finish sends whatever is still held back, trailers included.
func (rec *recorder) finish() {
	if !rec.overflowed {
		rec.send()
	}
	for name, values := range rec.header {
		if strings.HasPrefix(name, http.TrailerPrefix) || httpguts.HeaderValuesContainsToken(rec.final["Trailer"], name) {
			rec.client.Header()[name] = values
		}
	}
}
