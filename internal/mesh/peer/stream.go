package peer

import (
	"bytes"
	"context"
	"crypto/hmac"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/idemesh/idemesh/internal/problem"
)

const (
	streamType = "application/vnd.idemesh.frames"
	// maxFrame is the size of the largest value that Postgres stores.
	maxFrame = 1 << 30
	// MaxSilence is how long a stream may bring nothing. A handler that has nothing to say must say that.
	MaxSilence = 5 * time.Second
	// maxStall is how long a caller may take nothing, before its stream is ended.
	maxStall = time.Minute
)

// A frame is its kind, its length in four bytes, its bytes, and a code that ties it to its place in one call.
const (
	dataFrame    = 'd'
	problemFrame = 'p'
	headerSize   = 5
)

var errSilent = fmt.Errorf("nothing has come for %s; a proxy in between must not buffer answers", MaxSilence)

func signFrame(key []byte, callSignature string, n int, kind byte, frame []byte) string {
	return authenticate(key, "frame", callSignature, strconv.Itoa(n), string(kind), digest(frame))
}

// HandleStream answers verified calls to name with frames, for as long as the handler runs. send waits while the
// caller takes no more. The handler's error reaches the caller as with [Handle], and its end is always an error there.
func HandleStream[Request any](n *Node, name string, handler func(ctx context.Context, from string, request Request, send func(frame []byte) error) error) {
	n.accept(name, func(w http.ResponseWriter, r *http.Request, call verified) {
		control, count := http.NewResponseController(w), 0
		w.Header().Set("Content-Type", streamType)
		w.Header().Set("X-Accel-Buffering", "no")
		// Behind a load balancer, the next call may then reach another agent.
		w.Header().Set("Connection", "close")
		write := func(kind byte, frame []byte) error {
			code := signFrame(call.key, call.signature, count, kind, frame)
			count++
			for _, part := range [][]byte{binary.BigEndian.AppendUint32([]byte{kind}, uint32(len(frame))), frame, []byte(code)} {
				for piece := range slices.Chunk(part, 1<<20) {
					if err := control.SetWriteDeadline(time.Now().Add(maxStall)); err != nil {
						return err
					}
					if _, err := w.Write(piece); err != nil {
						return err
					}
				}
			}
			return control.Flush()
		}
		request, err := decodeRequest[Request](call.body)
		if err == nil {
			err = handler(r.Context(), call.from, request, func(frame []byte) error { return write(dataFrame, frame) })
		}
		if err != nil {
			_ = write(problemFrame, problem.From(err).JSON()) // A caller that has gone needs no answer.
		}
	})
}

// Follow calls the stream that region registered under name, and gives take each of its frames, whole, signed and
// in order. No more is read while take runs. It ends only with an error, which may be take's own.
func Follow[Request any](ctx context.Context, n *Node, region, name string, request Request, take func(frame []byte) error) error {
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watch := time.AfterFunc(MaxSilence, func() { cancel(errSilent) })
	defer watch.Stop()
	resp, signature, err := n.post(ctx, region, name, body)
	if err == nil {
		defer resp.Body.Close()
		err = n.readFrames(resp, watchedReader{resp.Body, watch}, signature, take)
	}
	if errors.Is(context.Cause(ctx), errSilent) {
		err = errSilent
	}
	return fmt.Errorf("follow %s of %s: %w", name, region, err)
}

func (n *Node) readFrames(resp *http.Response, body io.Reader, signature string, take func([]byte) error) error {
	if resp.StatusCode != http.StatusOK || resp.Header.Get("Content-Type") != streamType {
		answer, _ := io.ReadAll(io.LimitReader(body, 1<<16)) // The status says enough without it.
		return unsignedRefusal(resp.StatusCode, answer)
	}
	codeSize := int64(len(authenticate(nil)))
	for count := 0; ; count++ {
		var header [headerSize]byte
		if _, err := io.ReadFull(body, header[:]); err != nil {
			return fmt.Errorf("the stream has ended: %w", err)
		}
		kind, size := header[0], int64(binary.BigEndian.Uint32(header[1:]))
		if size > maxFrame {
			return fmt.Errorf("a frame is larger than %d bytes", maxFrame)
		}
		// The length is not signed, so memory is taken only as the bytes come.
		var data bytes.Buffer
		if _, err := io.CopyN(&data, body, size+codeSize); err != nil {
			return fmt.Errorf("the stream was cut short: %w", err)
		}
		frame := data.Next(int(size))
		if !hmac.Equal(data.Bytes(), []byte(signFrame(n.keys[0], signature, count, kind, frame))) {
			return errors.New("a frame is damaged, or not signed with this mesh's secret")
		}
		if kind == problemFrame {
			return problem.Parse(http.StatusInternalServerError, frame)
		}
		if err := take(frame); err != nil {
			return err
		}
	}
}

// watchedReader lets a timer run only while a read waits.
type watchedReader struct {
	io.Reader
	watch *time.Timer
}

func (r watchedReader) Read(p []byte) (int, error) {
	r.watch.Reset(MaxSilence)
	defer r.watch.Stop()
	return r.Reader.Read(p)
}
