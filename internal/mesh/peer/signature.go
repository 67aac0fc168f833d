package peer

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"net/url"
	"strconv"
	"strings"
	"time"
)

// maxSkew is how far a signature's time may be from the receiver's clock. It
// leaves room for two clocks that are each five minutes off, in opposite ways.
const maxSkew = 11 * time.Minute

const signatureVersion = "v1"

var (
	errMalformed = errors.New("the signature is missing or malformed")
	errForged    = errors.New("the signature does not match: check that both regions share a secret and that the address belongs to the region called")
	errStale     = errors.New("the signature is too old or too new: check both machines' clocks")
	errReplayed  = errors.New("the signature has been used before")
)

// Sign returns a header value which proves to region `to`, once, that this region vouches for subject
// and for a note, which the value carries. Begin subject with a word that names its use.
func (n *Node) Sign(to, note string, subject ...string) string {
	stamp := strings.Join([]string{
		signatureVersion,
		url.QueryEscape(strings.TrimSuffix(n.region+" "+note, " ")),
		n.session,
		strconv.FormatUint(n.sequence.Add(1), 10),
		strconv.FormatInt(time.Now().Unix(), 10),
	}, ",")
	return stamp + "," + authenticate(n.keys[0], append([]string{stamp, to}, subject...)...)
}

// Verify checks and spends a signature made for this region, and returns its note.
func (n *Node) Verify(signature string, subject ...string) (note string, err error) {
	from, _, err := n.verify(signature, subject...)
	_, note, _ = strings.Cut(from, " ")
	return note, err
}

// verify also returns the key that matched, which the sender surely holds.
func (n *Node) verify(signature string, subject ...string) (from string, key []byte, err error) {
	fields := strings.SplitN(signature, ",", 6)
	if len(fields) != 6 || fields[0] != signatureVersion {
		return "", nil, errMalformed
	}
	from, fromErr := url.QueryUnescape(fields[1])
	sequence, sequenceErr := strconv.ParseUint(fields[3], 10, 64)
	seconds, secondsErr := strconv.ParseInt(fields[4], 10, 64)
	if errors.Join(fromErr, sequenceErr, secondsErr) != nil {
		return "", nil, errMalformed
	}
	signed := append([]string{strings.Join(fields[:5], ","), n.region}, subject...)
	for _, key := range n.keys {
		if hmac.Equal([]byte(fields[5]), []byte(authenticate(key, signed...))) {
			if err := n.replays.admit(fields[2], sequence, time.Unix(seconds, 0), time.Now()); err != nil {
				return "", nil, err
			}
			return from, key, nil
		}
	}
	return "", nil, errForged
}

// authenticate puts each part's length before it, so that no two lists share a code.
func authenticate(key []byte, parts ...string) string {
	mac := hmac.New(sha256.New, key)
	for _, part := range parts {
		mac.Write(append(binary.AppendUvarint(nil, uint64(len(part))), part...))
	}
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

func digest(body []byte) string {
	sum := sha256.Sum256(body)
	return string(sum[:])
}
