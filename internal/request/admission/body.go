package admission

import (
	"errors"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/idemesh/idemesh/internal/problem"
)

// ReadBody reads a request's body, of at most size bytes, within the limits of memory and time.
func (t *Ticket) ReadBody(w http.ResponseWriter, r *http.Request, body io.Reader, size int64) ([]byte, *problem.Problem) {
	var whole []byte
	var err error
	late := t.within(size, http.NewResponseController(w).SetReadDeadline, func() { whole, err = io.ReadAll(counted{t, body}) })
	switch {
	case late || errors.Is(err, os.ErrDeadlineExceeded):
		if t != nil {
			t.locked(func() { t.refuse(bodyTimeout) })
		}
		if r.ProtoMajor == 1 {
			w.Header().Set("Connection", "close") // Or net/http waits for the rest before it answers.
		}
		return nil, ErrSlowBody
	case errors.Is(err, ErrOverloaded):
		return nil, ErrOverloaded
	case err != nil:
		return nil, problem.FromBodyError(err)
	}
	return whole, nil
}

// counted holds bytes as they arrive, so that a client cannot take memory with a Content-Length alone.
type counted struct {
	ticket *Ticket
	body   io.Reader
}

func (c counted) Read(p []byte) (int, error) {
	n, err := c.body.Read(p)
	if n > 0 && !c.ticket.Hold(n) {
		return 0, ErrOverloaded
	}
	return n, err
}

// Send calls write, which sends size bytes that are held in memory. It cuts off a client that does not take them in time.
func (t *Ticket) Send(w http.ResponseWriter, size int, write func()) {
	if size <= small {
		write()
		return
	}
	if t != nil {
		// An answer that is stored needs one copy, and its reader must not keep the next from being stored.
		t.locked(func() {
			if t.held[answers] > 0 && t.take(memory, int64(size)) {
				t.dropAnswer()
			}
		})
	}
	t.within(int64(size), http.NewResponseController(w).SetWriteDeadline, write)
}

// within reports whether a transfer outlasted its time. It sets the deadline only then, so that a server's own stays in force.
func (t *Ticket) within(size int64, setDeadline func(time.Time) error, transfer func()) (late bool) {
	if t == nil {
		transfer()
		return false
	}
	set := make(chan error, 1)
	timer := time.AfterFunc(t.bodyTimeout*time.Duration(1+max(size-1, 0)>>20), func() { set <- setDeadline(time.Now()) })
	// The writer must not be touched once its handler has returned. One that takes no deadline has not been interrupted.
	defer func() { late = !timer.Stop() && <-set == nil }()
	transfer()
	return false
}
